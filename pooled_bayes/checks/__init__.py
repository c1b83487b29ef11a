"""Whether a posterior can be trusted: its computation, and its model."""
