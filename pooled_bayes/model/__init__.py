"""What a model assumes: its terms, its family and how pools are read. NumPy only."""
