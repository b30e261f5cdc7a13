"""Abbreviated code on a data set, traced into kernels."""
