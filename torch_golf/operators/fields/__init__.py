"""The algebra behind the multi-output operators and the models, on ``[R, n, p]`` arrays."""
