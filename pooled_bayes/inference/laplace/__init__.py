"""The Laplace approximation, averaged over the hyperparameters. Exact for normal pools."""
