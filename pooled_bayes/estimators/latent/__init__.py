"""The latent model in NumPy: its basis, its prior, and its closed form for normal responses."""
