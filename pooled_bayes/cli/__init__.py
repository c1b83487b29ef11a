"""The ``pooled-bayes`` command."""
