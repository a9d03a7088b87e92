"""The criteria as BoTorch acquisition functions, and the search over them."""
