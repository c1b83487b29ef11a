"""The posterior of group testing: a constant prevalence, or a curve along a covariate."""
