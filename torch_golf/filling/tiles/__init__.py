"""Lazy fills of Dask arrays: a grid in overlapping tiles, and a table in blocks of series.

Dask is an extra.
"""
