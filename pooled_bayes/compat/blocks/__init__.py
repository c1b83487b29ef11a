"""Building blocks for a PyMC model of one curve."""
