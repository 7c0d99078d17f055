"""Simulated trials with a known truth, and simulation studies."""

from gee2jax.simulate.multilevel import multilevel_trial
from gee2jax.simulate.sampling import correlated_binary
from gee2jax.simulate.studies import study
from gee2jax.simulate.trials import (
    contact_trial,
    contact_truth,
    dropout_trial,
    interference_trial,
    parzen_outcomes,
    parzen_trial,
    parzen_truth,
    repeated_measures,
)

__all__ = [
    "contact_trial",
    "contact_truth",
    "correlated_binary",
    "dropout_trial",
    "interference_trial",
    "multilevel_trial",
    "parzen_outcomes",
    "parzen_trial",
    "parzen_truth",
    "repeated_measures",
    "study",
]
