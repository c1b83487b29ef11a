"""The kinds of term. Each owns its design, its prior precision and its names."""
