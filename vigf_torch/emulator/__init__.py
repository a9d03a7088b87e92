"""The emulator that a user takes away, and its file."""
