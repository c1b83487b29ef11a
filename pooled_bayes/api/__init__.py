"""What users call: `Model`, `Result` and the functions beside them."""
