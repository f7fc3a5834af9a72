"""Experiments and benchmarks. Run one with ``python -m experiments configs/NAME.toml``."""
