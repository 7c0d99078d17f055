"""A look at the missing outcomes before a fit, and at what the weights did about them after it."""

from gee2jax.missing.patterns import Missingness, describe
from gee2jax.missing.weighting import Balance, balance

__all__ = ["Balance", "Missingness", "balance", "describe"]
