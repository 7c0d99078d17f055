"""`prepare_data`: from a `FitConfig` and the caller's data to a `Study`."""

from dataclasses import replace
from typing import Any

from gee2jax.data.source import DataSource
from gee2jax.estimation.cross_fitting import check_single_learner, cross_fit_learner
from gee2jax.estimation.selection import select_terms
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.dropout import build_dropout_study
from gee2jax.preparation.inputs import load_input_columns
from gee2jax.preparation.pipeline import build_study, finalize_study
from gee2jax.preparation.study import Study


def prepare_data(
    config: FitConfig, data: Any, keep_rows: bool = False, one_outcome: bool = False
) -> Study:
    """Build the study, then select the nuisance models' terms and cross-fit their learners.

    `keep_rows` and `one_outcome` are those of `build_study`.
    """
    source = data if isinstance(data, DataSource) else DataSource(data)
    load_input_columns(config, source)
    if config.dropout is not None:
        return build_dropout_study(config, config.dropout, source)
    study = build_study(config, source, keep_rows, one_outcome)
    full_designs = {"missingness": study.missingness, "outcome": study.outcome}
    designs, messages = dict[str, Any](), list[str]()
    for role, model in config.nuisance_models.items():
        if full_designs[role] is None:
            continue
        if model.select is not None:
            designs[role], model_messages = select_terms(study, role, model.select)
        elif model.learner is not None:
            designs[role], model_messages = cross_fit_learner(
                study, role, model.learner, model.folds, model.seed
            )
        else:
            continue
        messages += model_messages
    study = replace(study, **designs) if designs else study
    study.add_warnings(*messages, *check_single_learner(study))
    return finalize_study(study)
