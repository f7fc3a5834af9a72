"""Gridded files, one module to a format."""
