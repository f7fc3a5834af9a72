"""Saved files: trees of tagged records in a versioned tensor file, and the migrations of older ones."""
