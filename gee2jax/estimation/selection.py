"""Stepwise choice of a nuisance model's terms, by the AIC of an ordinary GLM."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import track_progress
from gee2jax.equations.families import compute_category_probabilities
from gee2jax.equations.weights import MAX_SERIES_TERMS, count_series_terms
from gee2jax.errors import ConvergenceError, DataError
from gee2jax.estimation.assembly import StackedProblem, build_problem
from gee2jax.estimation.fitting import fit_problem
from gee2jax.estimation.prediction import compute_moments
from gee2jax.estimation.roots import StageSolution, solve_stage
from gee2jax.estimation.stage import create_spec
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import parse_one_sided
from gee2jax.preparation.config import assign_solvers
from gee2jax.preparation.model_design import ModelDesign, list_term_variables, remove_cuts
from gee2jax.preparation.study import Study
from gee2jax.solvers.newton import Control

Terms = frozenset[int]


def _build_single_stage(study: Study, role: str, designs: ModelDesign) -> StackedProblem:
    return build_problem(study, specs=[create_spec(study, role, designs)])


def _solve_glm(glm: StackedProblem) -> StageSolution:
    system = System(glm.equations[0], [], glm.create_executor())
    return solve_stage(system, Control(tol=1e-6), DerivativeLevel.BREAD)


def _get_rows_and_outcomes(glm: StackedProblem) -> tuple[np.ndarray, np.ndarray]:
    study = glm.study
    if glm.stages[0].role == "missingness":
        return np.arange(len(study.y)), 1.0 * study.is_observed
    return np.flatnonzero(study.is_observed), study.y[study.is_observed]


def _compute_aic(glm: StackedProblem) -> float:
    """Infinite if there is no root. Known weights raise the penalty by Kish's design effect."""
    family, (rows, y) = glm.stages[0].family, _get_rows_and_outcomes(glm)
    if not (fit := _solve_glm(glm)).converged:
        return math.inf
    predictors = (
        glm.compute_predictor(0, fit.params, cut)[rows] for cut in range(family.cuts or 1)
    )
    means = [compute_moments(family, eta)[0] for eta in predictors]
    if family.cuts:
        losses = -np.log(
            np.array(compute_category_probabilities(means))[y.astype(int), np.arange(len(y))]
        )
    else:
        losses = family.compute_quasi_likelihood(y, y) - family.compute_quasi_likelihood(
            y, means[0]
        )
    weights = glm.study.prior_weights[rows] / glm.study.prior_weights[rows].mean()
    deviance, distribution = 2 * weights @ losses, family.distribution
    if not math.isfinite(deviance):
        return math.inf
    minus_twice_log_likelihood = (
        distribution.minus_twice_log_likelihood(deviance, y) if deviance > 0 else deviance
    )
    return minus_twice_log_likelihood + 2 * len(fit.params) * (weights**2).mean()


def _has_unit_leverage(glm: StackedProblem) -> bool:
    """Whether one cluster alone determines some coefficient, which leaves it no covariance."""
    component, rows = glm.stages[0], _get_rows_and_outcomes(glm)[0]
    basis_transform = remove_cuts(component.bases.mean.basis_transform, len(component.cuts))
    x = component.designs.mean.columns(rows).T @ basis_transform
    cluster_grams = np.array(
        [a.T @ a for a in np.split(x, np.searchsorted(rows, glm.study.table.first_rows[1:]))]
    )
    whitening = np.linalg.inv(np.linalg.cholesky(cluster_grams.sum(0)))
    return bool(np.linalg.eigvalsh(whitening @ cluster_grams @ whitening.T).max() > 1 - 1e-9)


class _TermSearch:
    """The models that some of a formula's terms make. One that cannot be fitted has no AIC.

    If the data cannot determine every term at once, the search would run up to a model that fits
    some clusters exactly, and predicts wildly for the other arm. So there it stops short of that.
    """

    def __init__(self, study: Study, role: str) -> None:
        designs = study.missingness if role == "missingness" else study.outcome
        assert designs is not None and isinstance(designs.mean, FormulaDesign)
        self.study, self.role, self.designs = study, role, designs
        self.full: FormulaDesign = designs.mean
        self.factors = [frozenset(term) for term in self.full.formula.terms]
        self.all_terms = frozenset(range(len(self.factors)))
        self._aic_cache: dict[Terms, float] = {}

    @cached_property
    def is_overparametrized(self) -> bool:
        try:
            self.build_glm(self.all_terms)
        except DataError:
            return True
        return False

    def format_term(self, term: int) -> str:
        return self.full.formula.format_name(str(self.full.formula.parsed_terms[term]))

    def list_additions(self, selected: Terms) -> list[int]:
        remaining, factors = sorted(self.all_terms - selected), self.factors
        return [k for k in remaining if not any(factors[j] < factors[k] for j in remaining)]

    def list_removals(self, selected: Terms) -> list[int]:
        selected_factors = {k: self.factors[k] for k in sorted(selected) if self.factors[k]}
        outermost = [
            k
            for k, t in selected_factors.items()
            if not any(t < other for other in selected_factors.values())
        ]
        return [k for k in outermost if k not in self.required]

    @cached_property
    def required(self) -> Terms:
        """The intercept and, in an outcome model, the terms of the marginal mean."""
        mean = self.study.marginal.mean
        assert isinstance(mean, FormulaDesign)

        texts = (
            {frozenset(term) for term in mean.formula.terms} if self.role == "outcome" else set()
        )
        full_terms = [*map(frozenset, self.full.formula.terms)]
        # A term that is written otherwise, as C(arm) is for arm, is known by its variables.
        others = [
            variables
            for term, variables in zip(
                mean.formula.terms, list_term_variables(mean.formula), strict=True
            )
            if frozenset(term) in texts.difference(full_terms)
        ]
        pairs = enumerate(zip(full_terms, list_term_variables(self.full.formula), strict=True))
        return frozenset(k for k, (t, names) in pairs if not t or t in texts or names in others)

    @cached_property
    def theta(self) -> float | None:
        """One for every model: if it was not given, that of the largest, or else the smallest."""
        study = self.study
        if (
            study.config.theta
            or self.role != "outcome"
            or not study.model_family.distribution.overdispersion
        ):
            return study.config.theta
        for selected in self.all_terms, frozenset([self.factors.index(frozenset())]):
            with suppress(DataError):
                glm = self.build_glm(
                    selected, scale=Design.create_intercept(study.table, self.full.role)
                )
                if (fit := _solve_glm(glm)).converged:
                    return 1 / max(float(fit.params[-1]), 1e-12)
        return None

    def build_glm(self, selected: Terms, scale: Design | None = None) -> StackedProblem:
        """It passes the checks of rank and of clusters that any model must, or raises."""
        full, study, term_columns = self.full, self.study, self.full.terms
        names = [full.names[column] for k in sorted(selected) for column in term_columns[k]]
        products = {name: full.products[name] for name in names}
        factors = {name: full.factors[name] for product in products.values() for name in product}
        glm = ModelDesign(
            Design(full.table, full.role, factors, products), scale, None, "independence"
        )
        glm_study = replace(study, marginal=glm, missingness=None, outcome=None)
        glm_study = glm_study.with_options(
            order=1, theta=study.config.theta if scale else self.theta
        )
        return _build_single_stage(glm_study, self.role, glm)

    def get_aic(self, selected: Terms) -> float:
        if selected not in self._aic_cache:
            try:
                glm = self.build_glm(selected)
                is_excluded = self.is_overparametrized and _has_unit_leverage(glm)
            except DataError:
                is_excluded = True
            self._aic_cache[selected] = math.inf if is_excluded else _compute_aic(glm)
        return self._aic_cache[selected]

    def find_best_move(self, selected: Terms, moves: list[int]) -> tuple[float, int]:
        return min(((self.get_aic(selected ^ {k}), k) for k in moves), default=(math.inf, 0))

    def find_largest_model(self, selected: Terms) -> Terms:
        """Every term or, failing that, each in turn that leaves a model which can be fitted."""
        if math.isfinite(self.get_aic(self.all_terms)):
            return self.all_terms
        for term in sorted(self.all_terms, key=lambda k: (len(self.factors[k]), k)):
            if term in self.list_additions(selected) and math.isfinite(
                self.get_aic(selected | {term})
            ):
                selected |= {term}
        return selected

    def build_design(self, selected: Terms) -> ModelDesign:
        formula, role = self.full.formula, self.full.role
        text = (
            " + ".join(formula.format_term(k) for k in sorted(selected) if self.factors[k]) or "1"
        )
        mean = FormulaDesign(self.study.table, role, parse_one_sided(text, role))
        return replace(self.designs, mean=mean)

    def is_usable(self, selected: Terms) -> bool:
        """Whether the model can be fitted with its correlation too, and gives its pair weights."""
        if self.designs.icc is None:
            return True
        study, designs = self.study, self.build_design(selected)
        by_newton = study.with_options(solvers=assign_solvers(None), bread="observed")
        try:
            (solved,) = fit_problem(_build_single_stage(by_newton, self.role, designs))
        except ConvergenceError:
            return False
        if self.role != "missingness" or study.marginal.icc is None:
            return True
        weighted = build_problem(replace(study, missingness=designs, outcome=None))
        executor, marginal = weighted.create_executor(), weighted.equations[-1]
        system = System(marginal, [solved.params], executor)
        ratio = system.evaluate(marginal.start, 0.0, DerivativeLevel.VALUES).series_ratio
        return count_series_terms(ratio) <= MAX_SERIES_TERMS


def select_terms(study: Study, role: str, direction: str) -> tuple[ModelDesign, list[str]]:
    """The chosen model, and notes on the terms that were left out since they could not be fitted.

    A term enters only after, and leaves only before, the terms that it contains.
    """
    search, is_backward = _TermSearch(study, role), direction == "backward"
    if frozenset() not in search.factors or study.table.is_distributed:
        raise DataError(
            f"{role}: select= needs an intercept and a single process. Keep the intercept, or "
            "choose the terms beforehand."
        )
    required = search.required
    if math.isinf(_compute_aic(search.build_glm(required))):
        raise ConvergenceError(
            f"The {role} model that select= starts from did not converge, though it has no "
            "optional term. Check the family and the offset."
        )
    start = selected = search.find_largest_model(required) if is_backward else required
    path = [("start", "", search.get_aic(selected))]
    moves = (search.list_additions, search.list_removals)[is_backward]
    for _ in track_progress(range(len(search.factors)), f"selecting the {role} model"):
        best, move = search.find_best_move(selected, moves(selected))
        if best >= path[-1][2]:
            break
        selected ^= {move}
        path.append(("drop" if is_backward else "add", search.format_term(move), best))
    if is_backward:
        omitted = sorted(search.all_terms - start)
    else:
        omitted = [
            k for k in search.list_additions(selected) if math.isinf(search.get_aic(selected | {k}))
        ]

    reduced, forced_drops = selected, list[tuple[str, str, float]]()
    while not search.is_usable(reduced):
        if reduced == required:  # the terms are not to blame, and the fit will say what is
            reduced, forced_drops = selected, []
            break
        best, move = search.find_best_move(reduced, search.list_removals(reduced))
        reduced -= {move}
        forced_drops.append(("drop", search.format_term(move), best))

    causes = {
        "it is collinear, has too many cluster-level coefficients, or does not converge": [
            *map(search.format_term, omitted)
        ],
        "its ICC equation has no root, or the weights for pairs of outcomes cannot be computed": [
            cut[1] for cut in forced_drops
        ],
    }
    messages = [
        f"select= left {', '.join(map(repr, names))} out of the {role} model, whatever the AIC: "
        f"with {'that term' if len(names) == 1 else 'those terms'} {cause}. The model may be wrong "
        "for that reason; with few clusters, offer fewer terms."
        for cause, names in causes.items()
        if names
    ]
    steps = pd.DataFrame(path + forced_drops, columns=["action", "term", "aic"])
    return replace(search.build_design(reduced), selection=steps), messages
