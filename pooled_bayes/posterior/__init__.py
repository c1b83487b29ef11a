"""Posteriors: building blocks, families, sampling, and the check against the core."""
