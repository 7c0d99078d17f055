"""Covariances, intervals and tests, from arrays."""
