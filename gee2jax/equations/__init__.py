"""Families, links and the estimating equations.

The equations are pure JAX functions of one block of whole clusters, and depend on no formula. Each
cluster has local coefficients on a few basis columns, and returns its equations in those.
"""
