"""Plots of a campaign."""
