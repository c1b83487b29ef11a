"""Plots of a posterior."""
