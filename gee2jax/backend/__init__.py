"""Blocks of clusters, Jacobians, compiled programs and devices. There are no statistics here."""
