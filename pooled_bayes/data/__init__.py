"""Pooled data: holding, forming, reading and simulating it."""
