"""Columns from a caller's table, as checked NumPy arrays sorted by cluster."""
