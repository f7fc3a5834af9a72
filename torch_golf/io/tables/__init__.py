"""Tables: text, workbooks and Parquet. The output is the input with its gaps written in."""

from .reading import SUFFIXES, read

__all__ = ["SUFFIXES", "read"]
