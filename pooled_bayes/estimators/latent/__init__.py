"""The non-adaptive blend in closed form, which serves `smooth`, and powers for survey weights."""
