"""The experiments of Mohammadi and Challenor's paper, its figures, and a verdict on each of its claims."""
