"""The models that are fitted by MCMC."""
