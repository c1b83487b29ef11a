"""How a posterior is computed, for any terms and family."""
