"""The model of each output, in the user's units: its scales, its folds and its bands."""
