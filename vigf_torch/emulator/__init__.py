"""What a user takes away: all outputs in their own units, and how far to trust them."""
