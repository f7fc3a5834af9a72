"""Models of a field that is seen through a likelihood that is not Gaussian."""
