"""Whether what the library says of its own errors and doubts can be believed."""
