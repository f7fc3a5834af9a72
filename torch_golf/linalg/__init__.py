"""Solvers, Kronecker products, eigenvectors and optimisers."""
