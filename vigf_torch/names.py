"""The names that users may choose among. They stand here so that checking one needs no torch."""

KERNELS = ("auto", "paper", "matern32", "matern52", "rbf")
TRANSFORMS = ("auto", "log")
LEVEL_CRITERIA = ("vigf", "eigf", "mse", "integrated")
CRITERIA = (*LEVEL_CRITERIA, "esloo", "mice")
