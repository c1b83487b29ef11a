"""Research models, written on the public names of pooled_bayes alone."""
