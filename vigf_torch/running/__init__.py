"""Evaluates the runs of a campaign. Nothing here does mathematics."""
