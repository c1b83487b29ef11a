"""PyMC: the generative model, the whitened graph and the sampler."""
