"""The mean number of events per index case in contact-tracing trials."""

from gee2jax.recurrent.estimator import HazardFit, MeanFunction, NuisanceFit, mean_function

__all__ = ["HazardFit", "MeanFunction", "NuisanceFit", "mean_function"]
