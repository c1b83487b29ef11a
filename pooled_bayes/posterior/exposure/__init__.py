"""A pooled exposure and each person's outcome."""
