"""Small numerical tools: moving averages, interpolation, nearest neighbours and quadrature."""
