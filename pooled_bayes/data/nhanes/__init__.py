"""The CDC's NHANES transport files: what they hold, fetching them, and joining them."""
