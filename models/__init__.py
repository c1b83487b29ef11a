"""Research models, written on the public building blocks of pooled_bayes alone."""
