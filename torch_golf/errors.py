"""The package's warnings and errors."""


class ApproximationWarning(UserWarning):
    """A result is stochastic or approximate, or structure was dropped for dense algebra."""


class ConvergenceWarning(UserWarning):
    """A solver, an optimiser or a Markov chain stopped before it converged."""


class DataWarning(UserWarning):
    """The data has a feature that changes the result, such as an empty column."""
