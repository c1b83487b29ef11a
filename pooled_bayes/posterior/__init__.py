"""A specification with its draws: their names, their ArviZ data and their file."""
