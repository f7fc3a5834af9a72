"""The algebra of mixed latents with gaps, on plain ``[R, n, p]`` tensors.

A *field* is a Gaussian law on a complete grid, and a *route* conditions it on the observed cells.
"""
