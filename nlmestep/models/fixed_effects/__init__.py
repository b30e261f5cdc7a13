"""Abbreviated code without etas: any likelihood, and least squares."""
