"""A manuscript's tables, figures and methods paragraph, straight from the data and the fits."""

from gee2jax.tables.baseline_table import baseline
from gee2jax.tables.flow_table import Flow, flow
from gee2jax.tables.forest_plot import forest
from gee2jax.tables.methods_text import Paragraph, methods
from gee2jax.tables.outcomes_table import outcomes
from gee2jax.tables.table import Table

__all__ = ["Flow", "Paragraph", "Table", "baseline", "flow", "forest", "methods", "outcomes"]
