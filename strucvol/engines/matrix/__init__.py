"""Recursions on a whole covariance or correlation matrix."""
