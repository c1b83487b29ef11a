"""Kernels, the local polynomial solver and the bandwidth search: arrays in, arrays out."""
