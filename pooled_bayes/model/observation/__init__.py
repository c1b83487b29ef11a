"""How a pool is read, and so its likelihood."""
