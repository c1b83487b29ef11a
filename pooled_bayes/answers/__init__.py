"""Functions from a posterior to the draws that answer a question."""
