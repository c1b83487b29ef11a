"""The distribution of individual responses given the covariate, from pools."""
