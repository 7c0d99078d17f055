"""Treatment effects and intraclass correlations in cluster randomized trials, on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gee2jax.api.gee import cut_at_first_gap, dropout_gee, gee, gee2, prepare
from gee2jax.api.problem import Problem
from gee2jax.api.solve import compute_intervals, estimating_functions, solve
from gee2jax.api.trial import Trial
from gee2jax.backend.cache import enable_cache
from gee2jax.backend.runtime import float64
from gee2jax.data.reticulate import register_conversions
from gee2jax.errors import ConvergenceError, DataError, Gee2Error, Gee2Warning
from gee2jax.estimation.traced_fit import Solution
from gee2jax.inference.intervals import WaldTest
from gee2jax.postestimation.diagnostics import Diagnostics
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.traced_intervals import Intervals
from gee2jax.preparation.config import Model
from gee2jax.results.compare import compare
from gee2jax.results.fit import FirstOrderFit, Fit
from gee2jax.solvers.chains import Stochastic
from gee2jax.solvers.newton import Newton
from gee2jax.solvers.protocol import Status

if TYPE_CHECKING:
    from gee2jax import datasets, design, missing, recurrent, reliability, simulate, tables
    from gee2jax.api.m_estimation import m_estimate, m_solve
    from gee2jax.api.many import gee2_many
    from gee2jax.equations.families import Family
    from gee2jax.equations.links import Link
    from gee2jax.estimation.m_solve import MSolution
    from gee2jax.estimation.network import Network
    from gee2jax.results.m_estimate import MEstimate
    from gee2jax.results.many import ManyFits
    from gee2jax.results.pooling import Pooled, pool
    from gee2jax.results.randomization import RandomizationTest
    from gee2jax.results.sensitivity import Sensitivity
    from gee2jax.tables.document import Report, report

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "Family",
    "FirstOrderFit",
    "Fit",
    "Gee2Error",
    "Gee2Warning",
    "Intervals",
    "Link",
    "MEstimate",
    "MSolution",
    "ManyFits",
    "Model",
    "ModelFit",
    "Network",
    "Newton",
    "Pooled",
    "Problem",
    "RandomizationTest",
    "Report",
    "Sensitivity",
    "Solution",
    "Status",
    "Stochastic",
    "Trial",
    "WaldTest",
    "compare",
    "compute_intervals",
    "cut_at_first_gap",
    "datasets",
    "design",
    "dropout_gee",
    "enable_cache",
    "estimating_functions",
    "float64",
    "gee",
    "gee2",
    "gee2_many",
    "m_estimate",
    "m_solve",
    "missing",
    "pool",
    "prepare",
    "recurrent",
    "reliability",
    "report",
    "simulate",
    "solve",
    "tables",
]

register_conversions()  # which does nothing outside R

# What a first fit does not need is imported when it is first named.
_LAZY_MODULES = ("datasets", "design", "missing", "recurrent", "reliability", "simulate", "tables")
_LAZY_NAMES = {
    "Family": "gee2jax.equations.families",
    "Link": "gee2jax.equations.links",
    "MEstimate": "gee2jax.results.m_estimate",
    "MSolution": "gee2jax.estimation.m_solve",
    "ManyFits": "gee2jax.results.many",
    "Network": "gee2jax.estimation.network",
    "Pooled": "gee2jax.results.pooling",
    "RandomizationTest": "gee2jax.results.randomization",
    "Report": "gee2jax.tables.document",
    "Sensitivity": "gee2jax.results.sensitivity",
    "gee2_many": "gee2jax.api.many",
    "m_estimate": "gee2jax.api.m_estimation",
    "m_solve": "gee2jax.api.m_estimation",
    "pool": "gee2jax.results.pooling",
    "report": "gee2jax.tables.document",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"gee2jax.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'gee2jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
