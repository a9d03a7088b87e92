"""Whether the mathematics agrees with independent answers, and stored results survive."""
