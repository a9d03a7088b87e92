"""Measurements of vigf-torch and its peers. In the repository's root, `python -m benchmarks` lists them."""
