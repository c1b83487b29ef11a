"""Inference for a pooled exposure, whose members are integrated out."""
