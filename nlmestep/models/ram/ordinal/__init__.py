"""Ordinal variables, as normal responses that thresholds cut into categories.

The statistics are those of Muthén (1984): first each variable's thresholds and slopes, then each pair's
correlation with those held, and from the scores of both stages the sampling covariance of them all.
"""
