"""Measurements of vigf-torch and its peers. Run from the repository root: `python -m benchmarks.NAME`."""
