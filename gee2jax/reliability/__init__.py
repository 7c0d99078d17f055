"""ICCs of repeated measurements, with intervals that do not assume normality."""

from gee2jax.reliability.icc import Agreement, Reliability, qn_icc, remm_f
from gee2jax.reliability.normality import NormalityTest, normality_test

__all__ = ["Agreement", "NormalityTest", "Reliability", "normality_test", "qn_icc", "remm_f"]
