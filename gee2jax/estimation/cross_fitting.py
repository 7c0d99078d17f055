"""Cross-fitting: each cluster's predictions come from a learner that was trained on other clusters.

The prediction then is a covariate of an ordinary nuisance model, beside the arm. That model
calibrates it, estimates its ICC, and joins the sandwich. The learner is taken as fixed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gee2jax.data.values import is_categorical
from gee2jax.equations.custom import LINK_OF_SUPPORT
from gee2jax.equations.links import LINKS
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.estimation.learners import (
    LOSSES,
    MIN_MEAN_FRACTION,
    LearningTask,
    Predictor,
    assign_folds,
    compute_mean,
    train_estimator,
)
from gee2jax.formula.basis import drop_collinear_columns
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import parse_one_sided
from gee2jax.preparation.config import is_estimator, refuse_conflicts
from gee2jax.preparation.model_design import LEARNED, LearnedDesign, LearnerReport, ModelDesign
from gee2jax.preparation.study import Study

_LOSS_TOLERANCE = 0.005
"""A learner counts as worse than the linear model once its loss is higher by this fraction."""
_MAX_CENTRING_ROWS = 2048


def cross_fit_learner(
    study: Study, role: str, learner: Any, fold_count: int, seed: int
) -> tuple[ModelDesign, list[str]]:
    """The model of `role`, with the learner's prediction as a term; and its warning messages."""
    study.table.require_single_process("learner=")
    designs = cast(ModelDesign, study.missingness if role == "missingness" else study.outcome)
    treatment, randomized = study.treatment, study.randomized
    x = _get_inputs(inputs := cast(FormulaDesign, designs.mean))
    task, fold, order = _build_task(study, role, x, fold_count, seed)
    predictor, lacks_weights = _train_learner(learner, task)

    def get_row_arms(design: Design) -> np.ndarray:
        if treatment is None or treatment.name not in inputs.formula.list_sources():
            return np.zeros(len(x), int)
        return treatment.get_row_codes(design.table)

    eta = np.empty(len(x))
    eta[order] = _predict_out_of_fold(predictor, task, x[order], fold[order])
    observed_eta = eta[order[study.is_observed[order] | (role == "missingness")]]
    linear_eta = _predict_out_of_fold(task.predict_linear, task, task.x, task.fold)
    loss, linear_loss = task.compute_loss(observed_eta), task.compute_loss(linear_eta)
    learning = LearnerReport(
        type(learner).__name__, fold_count, seed, LOSSES[task.link], loss, linear_loss
    )

    shifts = _compute_fold_shifts(predictor, task, x[order], get_row_arms(inputs)[order])
    predictions: list[tuple[Design, np.ndarray]] = [(inputs, eta)]
    for arm in range(len(randomized.levels)) if role == "outcome" and randomized else ():
        counterfactual, counterfactual_eta = (
            study.create_scenario(arm, randomized).get_design(inputs),
            eta.copy(),
        )
        rows = order[((counterfactual_x := _get_inputs(counterfactual)) != x).any(1)[order]]
        counterfactual_eta[rows] = _predict_out_of_fold(
            predictor, task, counterfactual_x[rows], fold[rows]
        )
        predictions.append((counterfactual, counterfactual_eta))
    predictions = [
        (design, values - shifts[fold, get_row_arms(design)]) for design, values in predictions
    ]

    base_design = _build_base_design(study, role, inputs)
    rows = np.flatnonzero(study.is_observed | (role == "missingness"))
    independent_design = drop_collinear_columns(base_design, rows)
    columns, observed_eta = independent_design.columns(rows).T, predictions[0][1][rows]
    residuals = observed_eta - columns @ np.linalg.lstsq(columns, observed_eta)[0]
    adds_information = residuals.std() > 1e-5 * task.predictor_scale
    if (link := _choose_links(study, role)[1]) != task.link:
        predictions = [
            (d, _convert_to_link(study, task, link, values)) for d, values in predictions
        ]
    products = independent_design.products | ({LEARNED: (LEARNED,)} if adds_information else {})
    messages = [*_list_learner_warnings(study, task, learning, lacks_weights)]
    if not adds_information:
        messages.append(
            f"The {role} model's learner predicts nothing that its other terms do not, so the "
            f"model has only {', '.join(products)}. Give it covariates, or use another learner."
        )
    design = LearnedDesign(base_design, products, predictions, learning)
    return replace(designs, mean=design), messages


def check_single_learner(study: Study) -> list[str]:
    """With no outcome missing, randomization keeps the intervals right whatever is learned."""
    if len(learned := study.learner_reports) != 1 or study.is_observed.all():
        return []
    (role,) = learned
    other = "outcome" if role == "missingness" else "missingness"
    return [
        f"Only the {role} model is learned, and the intervals ignore the learner's error, which "
        f"may bias the estimates. Give the {other} model a learner too: the bias is then only the "
        "product of the two learners' errors, which is smaller."
    ]


def _get_inputs(design: Design) -> np.ndarray:
    varying = [bool(factors) for factors in design.products.values()]
    return np.ascontiguousarray(design.columns(np.arange(len(design.table)))[varying].T)


def _choose_links(study: Study, role: str) -> tuple[str, str]:
    """The link that the learner works on, and that of the model which its predictions enter.

    They differ if the model's link is not one of `LOSSES`, or does not span the family's support.
    """
    if role == "missingness":
        return "logit", "logit"
    model = study.model_family.for_outcome_model(study.offset is not None)
    if study.offset is None:
        return LINK_OF_SUPPORT.get(model.distribution.support, "identity"), model.link
    conditions = {"learned outcome model": True, "offset on another link": model.link not in LOSSES}
    refuse_conflicts(conditions, link=str(model.link))
    return model.link, model.link


def _build_task(
    study: Study, role: str, x: np.ndarray, fold_count: int, seed: int
) -> tuple[LearningTask, np.ndarray, np.ndarray]:
    """The task, each row's fold, and an order of all rows that is independent of the input's."""
    table, randomized = study.table, study.randomized
    if not x.shape[1]:
        raise DataError(f"{role}: a learner needs covariates. Name them, as in '~ arm + age'.")
    has_outcome = study.observed_counts > 0
    if fold_count > has_outcome.sum():
        raise DataError(
            f"{role}: folds={fold_count} is more than the "
            f"{format_count(has_outcome.sum(), 'cluster')} with an observed outcome, and each fold "
            "takes whole clusters. Use fewer folds."
        )
    arm = (
        np.zeros(len(table.ids), int) if randomized is None else randomized.get_cluster_codes(table)
    )
    # Clusters without outcomes are assigned last, so that the others are spread evenly.
    groups = arm + (arm.max() + 2) * ~has_outcome
    fold = assign_folds(groups, fold_count, np.random.default_rng([seed, 0]))[table.cluster]

    y = 1.0 * study.is_observed if role == "missingness" else study.y
    offset, weights = None if role == "missingness" else study.offset, 1.0 * study.prior_weights
    order = np.lexsort([weights, y, *([] if offset is None else [offset]), *x.T, table.cluster])
    rows, link = order[~np.isnan(y[order])], _choose_links(study, role)[0]
    for fold_index in range(fold_count):
        if np.ptp(training_y := y[rows][fold[rows] != fold_index]) == 0 or (
            link == "log" and training_y.mean() <= 0
        ):
            reason = "outcome is observed" if training_y[0] else "outcome is missing"
            reason = reason if role == "missingness" else f"outcome is {training_y.max():g} or less"
            raise DataError(
                f"{role}: outside fold {fold_index + 1} of {fold_count} every {reason}, so a "
                "learner has nothing to learn there. Use a model without learner=."
            )
    cluster, weights = table.cluster[rows], weights[rows] / weights[rows].mean()
    columns = x[rows], y[rows], None if offset is None else offset[rows], weights
    return (
        LearningTask(role, link, *columns, cluster, arm[cluster], fold[rows], fold_count, seed),
        fold,
        order,
    )


def _train_learner(learner: Any, task: LearningTask) -> tuple[Predictor, bool]:
    if is_estimator(learner):
        return train_estimator(learner, task)
    from gee2jax.estimation.network import train_network  # optax is slow to import

    return train_network(learner, task), False


def _predict_out_of_fold(
    predictor: Predictor, task: LearningTask, x: np.ndarray, fold: np.ndarray
) -> np.ndarray:
    eta = np.empty(len(x))
    for fold_index in np.unique(fold).tolist():
        eta[fold == fold_index] = predictor(x[fold == fold_index], fold_index)
    if (is_invalid := ~np.isfinite(eta)).any():
        raise DataError(
            f"{task.role}: the learner's prediction is not a finite number in {is_invalid.sum():,} "
            f"of {format_count(len(x), 'row')} (first: at the inputs "
            f"{x[is_invalid][0].round(4).tolist()}). Correct the learner, or use another."
        )
    return eta


def _compute_fold_shifts(
    predictor: Predictor, task: LearningTask, x: np.ndarray, arm: np.ndarray
) -> np.ndarray:
    """How far each fold's learner lies above the others, on the same rows of each arm.

    A learner lies low if the clusters that it did not see are high. Left in the predictions, that
    would let the nuisance model recover each fold's own mean, and understate the variance.
    """
    means = np.zeros((task.fold_count, arm.max() + 1))
    for level in np.unique(arm):
        rows = np.flatnonzero(arm == level)
        sample = x[rows[:: -(-len(rows) // _MAX_CENTRING_ROWS)]]
        for fold in range(task.fold_count):
            means[fold, level] = _predict_out_of_fold(
                predictor, task, sample, np.full(len(sample), fold)
            ).mean()
    return means - means.mean(0)


def _build_base_design(study: Study, role: str, inputs: FormulaDesign) -> FormulaDesign:
    """The arm and, in an outcome model, the mean's terms in strata and periods that it names too.

    Those terms keep the estimate's assignment probabilities, and its variance, right.
    """
    treatment, mean, terms = study.treatment, study.marginal.mean, ["1"]
    if treatment is not None:
        needs_coding = len(treatment.levels) > 2 and not is_categorical(
            study.table.columns[treatment.name]
        )
        terms.append(f"C(`{treatment.name}`)" if needs_coding else f"`{treatment.name}`")
    if role == "outcome":
        assert treatment is not None and isinstance(mean, FormulaDesign)
        design_columns = {
            treatment.name,
            study.sequences.period if study.switching else study.period,
        }
        input_columns = {treatment.name, *inputs.formula.list_sources()}
        for term_index, indices in enumerate(mean.terms):
            text = mean.formula.format_term(term_index)
            sources = set(parse_one_sided(text, inputs.role).list_sources())
            if (
                sources
                and sources <= input_columns
                and (mean.constant[indices].all() or sources <= design_columns)
            ):
                terms.append(text)
    return FormulaDesign(study.table, inputs.role, parse_one_sided(" + ".join(terms), inputs.role))


def _convert_to_link(
    study: Study, task: LearningTask, link: str, predictors: np.ndarray
) -> np.ndarray:
    """A learner's predictors, on the link of the outcome model.

    A learner on the identity link is unbounded, so its means are first clipped to the support.
    """
    mean = compute_mean(task.link, predictors)
    outcome_mean = np.average(task.y, weights=task.weights)
    if task.link == "identity":
        support = study.model_family.distribution.support
        low, high = (
            b + MIN_MEAN_FRACTION * (outcome_mean - b) if np.isfinite(b) else b for b in support
        )
        mean = mean.clip(low, high)
    with np.errstate(all="ignore"):
        eta = np.asarray(LINKS[link].start(mean, np))
    if (is_invalid := ~np.isfinite(eta)).any():
        raise DataError(
            f"outcome: in {format_count(is_invalid.sum(), 'row')} the learner predicts a mean that "
            f"the {link} link cannot give (first: {mean[is_invalid][0]:.3g}). Give the Family a "
            "support that the link can reach."
        )
    return eta


def _list_learner_warnings(
    study: Study, task: LearningTask, learning: LearnerReport, lacks_weights: bool
) -> Iterator[str]:
    role, fold_count, name = task.role, task.fold_count, learning.learner
    if learning.loss > (1 + _LOSS_TOLERANCE) * learning.linear_loss:
        yield (
            f"The {role} model's learner is worse than a linear model: out of fold, {name} has a "
            f"mean {learning.measure} of {learning.loss:.4g}, against {learning.linear_loss:.4g}. "
            "Make it less flexible if it overfits, or leave learner= out."
        )
    if fold_count < 3:
        yield (
            f"Too few folds: with folds={fold_count}, the {role} model's learner sees only half of "
            "the clusters, and its prediction error may bias the estimates. Use folds=5."
        )
    if (arms := study.arms) is not None:
        counts = arms.sum_by_group(study.table, study.observed_counts > 0)
        if (min_count := counts.min()) < fold_count:
            yield (
                f"Too few clusters for the {role} model's {fold_count} folds: {arms.name} = "
                f"{format_value(arms.levels[counts.argmin()])} has {min_count:.0f}, so some folds "
                "have none of that arm, and the learner is trained on very few of its clusters. "
                "Prefer a model without learner=."
            )
    if lacks_weights:
        yield (
            f"The fit of {name} takes no sample_weight, so the {role} model's learner was trained "
            "without the weights. The model that calibrates its predictions has them. If they "
            "depend on the outcome, use a learner that takes weights."
        )
