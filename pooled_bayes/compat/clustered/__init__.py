"""The posterior of a curve from clustered data."""
