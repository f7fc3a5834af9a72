"""Files in, files out."""

from .jobs import fill_file, validate_file

__all__ = ["fill_file", "validate_file"]
