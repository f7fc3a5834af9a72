"""The package's warnings and errors."""

from typing import Any


class ApproximationWarning(UserWarning):
    """A result is stochastic or approximate, or structure was dropped for dense algebra."""


class ConvergenceWarning(UserWarning):
    """A solver, an optimiser or a Markov chain stopped before it converged."""


class DataWarning(UserWarning):
    """The data has a feature that changes the result, such as an empty column."""


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
