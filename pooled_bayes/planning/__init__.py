"""Which pools to form, and what they will cost in precision."""
