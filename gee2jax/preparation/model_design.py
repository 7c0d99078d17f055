"""Each model's design matrices, and the default working correlation, ICC and scale."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import EitherArray
from gee2jax.data.chunks import sample_rows
from gee2jax.data.clusters import combine_keys
from gee2jax.data.table import IDENTITY, OUTCOME, ClusterTable, get_member_counts
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError
from gee2jax.formula.basis import Basis, build_orthonormal_basis, drop_collinear_columns
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.pairs import PairDesign, PairStructure, find_structure, varies_between_clusters
from gee2jax.formula.parsing import Formula, parse_one_sided
from gee2jax.preparation.config import FitConfig, Model
from gee2jax.preparation.weighting import SAMPLING_WEIGHT
from gee2jax.trial.arms import Arms
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import TrialDesign

LEARNED = "learned prediction"
"""That column's name."""
_SAMPLE_SIZE = 2048


@dataclass(eq=False)
class ModelDesign:
    """One model. A scale or icc of None is fixed, at 1 or at 0."""

    mean: Design
    scale: Design | None
    icc: Design | None
    working: str
    selection: pd.DataFrame | None = None
    """The steps that chose the mean's terms."""
    icc_method: str = "pairs"
    """Which equations estimate the scale and the ICC."""
    icc_link: str = "atanh"
    is_balanced: bool = False
    """Whether the mean's equation is that of `gee.Balance` even without an estimand."""

    @property
    def has_pair_classes(self) -> bool:
        """Whether its ICC is anything but one tanh(z'α) for each cluster."""
        return isinstance(self.icc, PairDesign) or self.icc_link != "atanh"

    def compute_correlations(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor) if self.icc_link == "log" else np.tanh(predictor)

    def with_icc_method(self, icc_method: str | None, icc_link: str = "atanh") -> "ModelDesign":
        icc_method = resolve_icc_method(icc_method, self.icc is not None, icc_link)
        return replace(self, icc_method=icc_method, icc_link=icc_link)


def resolve_icc_method(icc_method: str | None, has_icc: bool, icc_link: str = "atanh") -> str:
    icc_method = icc_method or ("corrected" if has_icc else "pairs")
    for name, value in (("icc_method", icc_method), ("icc_link", icc_link)):
        if value not in ("pairs", "atanh") and not has_icc:
            raise DataError(
                f"{name}={value!r} has no ICC to estimate, since the icc formula has no "
                f"terms. Write icc='~ 1', or leave {name} out."
            )
    return icc_method


@dataclass(frozen=True)
class LearnerReport:
    """What a learner was, and how well it predicted the clusters that it had not seen."""

    learner: str
    """The name of its class."""
    folds: int
    seed: int
    measure: str
    loss: float
    linear_loss: float
    """That of a generalized linear model in the same columns, on the same folds."""


class LearnedDesign(Design):
    """Some ordinary columns, such as the arm's, and then the prediction.

    The learner is not kept. `predictions_by_design` has its inputs and its predictions, first as
    observed and then under each arm or sequence. `formula` is that of the inputs.
    """

    formula: Formula

    def __init__(
        self,
        base_design: FormulaDesign,
        products: dict[str, tuple[str, ...]],
        predictions_by_design: list[tuple[Any, np.ndarray]],
        learning: LearnerReport,
    ) -> None:
        self._base_design, self._predictions_by_design, self.learning = (
            base_design,
            predictions_by_design,
            learning,
        )
        self.formula = predictions_by_design[0][0].formula
        super().__init__(
            base_design.table,
            base_design.role,
            base_design.factors | {LEARNED: predictions_by_design[0][1]},
            products,
        )

    @property
    def terms(self) -> list[list[int]]:
        """For each term of `formula`, the places of its columns, if they are in this design too."""
        inputs, names = self._predictions_by_design[0][0], self.names
        columns = [[inputs.names[k] for k in term] for term in inputs.terms]
        return [
            [names.index(name) for name in term_columns if name in names]
            for term_columns in columns
        ]

    def on(self, table: ClusterTable) -> Design:
        """For the same rows, with their clusters in any arms."""
        inputs, values = self._predictions_by_design[0][0].on(table), np.full(len(table), np.nan)
        for design, predictions in self._predictions_by_design:
            is_match = np.isnan(values)
            for name, column in inputs.factors.items():
                if column is not design.factors[name]:
                    is_match &= np.isclose(column, design.factors[name], 1e-12, 0)
            values[is_match] = predictions[is_match]
        if np.isnan(values).any():
            raise DataError(
                f"{self.role}: the learner made predictions only for the treatments that the trial "
                f"assigned, and {np.isnan(values).sum():,} rows need predictions for other values. "
                "Use a model without learner=."
            )
        return self._replace_factors(table, self._base_design.on(table).factors | {LEARNED: values})


class ModelDesignBuilder:
    """Makes each model's designs. Formulas with the same text share one."""

    def __init__(
        self, config: FitConfig, table: ClusterTable, formulas: dict[str, Formula]
    ) -> None:
        self.config, self.table, self.formulas = config, table, formulas
        self._designs_by_text: dict[str, Design] = {}
        self.structure: PairStructure | None = None
        has_pair_terms = any(formula.pairs for formula in formulas.values())
        if has_pair_terms or config.icc_link != "atanh" or config.trials is not None:
            self.structure = find_structure(table, formulas)

    def _get_design(self, role: str, cluster_level: bool = False) -> Design | None:
        formula = self.formulas.get(role)
        if formula is not None and cluster_level:
            formula = formula.drop_pair_terms(role)
        if formula is None or not len(formula.parsed_terms):
            return None
        if formula.text not in self._designs_by_text and formula.pairs:
            assert self.structure is not None
            self._designs_by_text[formula.text] = PairDesign(
                self.table, role, formula, self.structure
            )
        elif formula.text not in self._designs_by_text:
            self._designs_by_text[formula.text] = FormulaDesign(self.table, role, formula)
        return self._designs_by_text[formula.text]

    def build_marginal(self, trial: TrialData, needs_independence: bool) -> ModelDesign:
        """It also resolves the working correlation and the estimand in `self.config`."""
        mean, icc = self._get_design("formula"), self._get_design("icc formula")
        assert mean is not None
        is_balanced = needs_balance(self.config, mean, trial)
        self.config = choose_working(self.config, mean, icc, trial, needs_independence)
        designs = self._build_model("target", mean, "icc formula", str(self.config.working))
        designs.is_balanced = is_balanced
        if self.config.order == 1:
            return designs
        return designs.with_icc_method(self.config.icc_method, self.config.icc_link)

    def build_nuisance(self, role: str, model: Model) -> ModelDesign:
        """The link is the marginal model's if the icc formula describes pairs too."""
        mean = self._get_design(f"{role} formula")
        assert isinstance(mean, FormulaDesign)
        if role == "outcome":
            mean = self._add_mean_terms(mean)
        designs = self._build_model(role, mean, f"{role} model's icc formula", model.working)
        is_paired = isinstance(designs.icc, PairDesign)
        return replace(designs, icc_link=self.config.icc_link) if is_paired else designs

    def _add_mean_terms(self, outcome: FormulaDesign) -> FormulaDesign:
        """Without a term of the marginal mean, the predictions would shrink its coefficient."""
        mean, formula, role = self._get_design("formula"), outcome.formula, outcome.role
        assert isinstance(mean, FormulaDesign)
        outcome_terms = {frozenset(term) for term in formula.terms}
        missing_terms = [
            k for k, term in enumerate(mean.formula.terms) if frozenset(term) not in outcome_terms
        ]
        if not missing_terms:
            return outcome
        rows = np.arange(len(self.table))
        added = [
            mean.formula.format_term(k) if mean.formula.terms[k] else "1"
            for k in missing_terms
            if not all(outcome.spans(c, rows) for c in mean.columns(rows)[mean.terms[k]])
        ]
        if not added:
            return outcome
        build_orthonormal_basis(
            outcome, None, role
        )  # so that only the added terms can be redundant
        merged = parse_one_sided(" + ".join([formula.text, *added]), role)
        design = FormulaDesign(self.table, role, merged)
        design.products = drop_collinear_columns(design, rows).products
        return design

    def _build_model(self, role: str, mean: Design, icc_role: str, working: str) -> ModelDesign:
        if self.config.order == 1:
            ordered = DISTRIBUTIONS[self.config.family].ordered
            needs_icc = role == "target" and self.config.weighting.estimand == "precision"
            return build_working_model(mean, working, role == "target" and not ordered, needs_icc)
        icc, family = self._get_design(icc_role), self.config.family
        if role == "missingness" or DISTRIBUTIONS[family].binary:
            return ModelDesign(mean, None, icc, working)
        inherits = role == "target" or self.config.scale is None
        declared_scale = self._get_design("scale formula") if inherits else None
        default = self._get_design(icc_role, cluster_level=True)
        scale = build_scale_design(self.table, declared_scale, default, family)
        return ModelDesign(mean, scale, icc, working)


def format_reuse_warnings(roles: Any, refits: str) -> list[str]:
    """For a result that fits the models again, but does not train their learners again."""
    if not roles:
        return []
    learners = " and ".join(roles) + (" models' learners" if len(roles) > 1 else " model's learner")
    return [
        f"{refits} reuse the predictions of the {learners}, without training again. So, like the "
        "sandwich standard errors, the result ignores the uncertainty in those predictions."
    ]


def build_working_model(
    mean: Design, working: str, has_scale: bool = True, needs_icc: bool = False
) -> ModelDesign:
    """A first-order model: one scale, and one correlation if it is exchangeable or `needs_icc`."""
    intercept = Design.create_intercept(mean.table, mean.role)
    scale = intercept if has_scale or working != "independence" else None
    return ModelDesign(
        mean, scale, intercept if needs_icc or working == "exchangeable" else None, working
    )


def build_scale_design(
    table: ClusterTable, declared: Design | None, icc: Design | None, family: str
) -> Design:
    """The log scale's design. A row of zeros in it would fix a variance at 1, in any units."""
    if declared is None:
        return (
            Design.create_intercept(table, "scale formula") if icc is None else icc.with_constant()
        )
    if DISTRIBUTIONS[family].scale_has_units and declared.with_constant() is not declared:
        raise DataError(
            "scale: without an intercept, the variance is fixed at 1 where every term is 0, so "
            "the results would depend on the outcome's units. Keep the intercept."
        )
    return declared


def add_cuts(basis: Basis, design: Design, cuts: int) -> Basis:
    """From a design's basis to one of (cuts, slopes). Each cut is minus an intercept."""
    if design.names[0] != "Intercept":
        raise DataError(
            f"{design.role}: in family='ordinal' the cut points take the place of the intercept, "
            "so it cannot be removed. Take the 0 or the -1 out of the formula."
        )
    indices = np.append(np.zeros(cuts - 1, int), np.arange(len(design.names)))
    basis_transform = basis.basis_transform[indices][:, indices]
    basis_transform[:cuts, :cuts] *= np.eye(cuts)
    basis_transform[:cuts] *= -1
    return Basis(basis_transform, basis.constant[indices])


def remove_cuts(basis_transform: np.ndarray, cuts: int) -> np.ndarray:
    """The design's basis transform, recovered from the one that `add_cuts` returns."""
    if not cuts:
        return basis_transform
    design_transform = basis_transform[cuts - 1 :, cuts - 1 :].copy()
    design_transform[0] *= -1
    return design_transform


def create_cut_selector(columns: int, cuts: int, cut: int) -> np.ndarray:
    """A design's inner row times this is the gradient of one cut's predictor."""
    return np.eye(cuts + columns - 1)[[cut, *range(cuts, cuts + columns - 1)]]


def list_term_variables(formula: Formula) -> list[set[str]]:
    """The columns that each term reads."""
    return [{n for text in term for n in formula.factors[text].variables} for term in formula.terms]


def choose_working(
    config: FitConfig,
    mean: Design,
    icc: Design | None,
    trial: TrialData,
    needs_independence: bool = False,
) -> FitConfig:
    """The options with a working correlation and, unless that was stated, with an estimand."""
    if config.working is not None:
        return config
    traits = DesignTraits(
        _has_unequal_weights(mean.table) or trial.is_partly_nested,
        _compares_clusters(mean, trial.treatment),
        varies_between_clusters(icc),
    )
    return apply_default_working(config, traits, icc is not None, needs_independence)


class DesignTraits(NamedTuple):
    """The properties of the data on which the default working correlation depends."""

    needs_participant_average: EitherArray
    """Whether sampling weights are unequal, or some arm is unclustered."""
    compares_clusters: EitherArray
    has_varying_icc: EitherArray


def apply_default_working(
    config: FitConfig, traits: DesignTraits, has_icc: bool, needs_independence: bool = False
) -> FitConfig:
    """The rule of `choose_working`, for a `config` that has no `working`."""
    estimand, family = config.weighting.estimand, MeanModel.resolve(config.family, config.link)
    if family.distribution.ordered:
        return replace(config, working="independence")
    if estimand is None and traits.needs_participant_average:
        estimand = "participant"
    elif estimand is None and traits.compares_clusters:
        has_icc = config.order == 1 or has_icc
        has_visits = config.time is not None or config.design.person is not None
        # A linear model's correlation allows for dropout that depends on earlier outcomes, and
        # cannot bias the effect if all clusters share it. With REML it gives the mixed model.
        keeps_correlation = (
            family.link == "identity"
            and (has_visits or config.icc_method == "reml")
            and config.missingness is None
            and config.outcome is None
            and not traits.has_varying_icc
        )
        estimand = None if keeps_correlation else "precision" if has_icc else "participant"
    working = "independence" if estimand or needs_independence else "exchangeable"
    return replace(
        config,
        working=working,
        weighting=replace(config.weighting, estimand=estimand),
    )


def needs_balance(config: FitConfig, mean: Design, trial: TrialData) -> bool:
    return apply_default_balance(config, trial.arms is not None, _has_covariates(mean, trial))


def apply_default_balance(config: FitConfig, has_arms: bool, has_covariates: bool) -> bool:
    """Whether the mean takes the equation of `gee.Balance`, even if it has no named estimand.

    `config` must be the one from before `choose_working`.
    """
    family = MeanModel.resolve(config.family, config.link)
    if config.working is not None or family.distribution.ordered:
        return False
    if family.link == "identity":  # only a variance for each arm could bias the effect
        return has_arms
    if config.icc_method == "reml":  # which assumes the ordinary equation
        return False
    return has_arms or has_covariates


def _has_covariates(mean: Design, trial: TrialData) -> bool:
    """Whether the mean reads more than a treatment and a period."""
    names = set(mean.formula.list_sources()) if isinstance(mean, FormulaDesign) else set()
    if trial.treatment is None:
        return len(names) > 2
    return bool(names - {trial.treatment.name, trial.periods and trial.periods.name})


def _has_unequal_weights(table: ClusterTable) -> bool:
    if SAMPLING_WEIGHT not in table.columns:
        return False
    low, high, *_ = table.full_table.get_range(SAMPLING_WEIGHT)
    return table.global_max(high) > table.global_min(low)


def _compares_clusters(mean: Design, treatment: Arms | None) -> bool:
    """Whether the effect is a contrast between whole clusters.

    It is not if the treatment changes within clusters, or if the mean gives it no effect in some
    rows, as at a constrained baseline. An unknown treatment may be any cluster-level column.
    """
    table = mean.table
    if mean.constant.all():
        return True
    if treatment is None:
        columns = mean.by_cluster()[:, mean.constant]
        return not table.global_all((columns == table.all_gather(columns[0])[0]).all())
    if not table.is_constant(treatment.name):
        return False
    if isinstance(mean, FormulaDesign) and treatment.name in mean.formula.main_effects:
        return True
    is_large = len(table) > 2 * _SAMPLE_SIZE
    rows = sample_rows(len(table), _SAMPLE_SIZE) if is_large else np.arange(len(table))
    return spans_arms(mean, treatment, rows)


def spans_arms(mean: Design, arms: Arms, rows: np.ndarray) -> bool:
    """Whether the columns of `mean` span each arm's indicator in `rows`."""
    codes = arms.get_row_codes(mean.table, rows)
    return all(mean.spans(1.0 * (codes == arm), rows) for arm in range(len(arms.levels)))


def format_icc_formula(names: list[str]) -> str:
    return "~ " + (" + ".join(f"same({quote_name(name)})" for name in names) or "1")


def list_levels(design: TrialDesign) -> list[str]:
    """The declared columns whose values can give a pair of rows its own ICC."""
    names = (design.period, design.person)
    return [name for name in names if name is not None and name not in design.cluster_columns]


def choose_icc_formula(design: TrialDesign, table: ClusterTable) -> Formula:
    """`same()` of each level in which some pairs of observed rows agree and others differ."""
    is_observed = ~np.isnan(table.columns[OUTCOME]) if list_levels(design) else None

    def has_both_kinds(name: str) -> bool:
        cluster, codes = table.cluster[is_observed], table.columns[IDENTITY + name][is_observed]
        cells = combine_keys(cluster, np.asarray(codes).astype(int))
        cell_count = len(np.unique(cells))
        member_count = get_member_counts(table)[is_observed].sum()
        return len(np.unique(cluster)) < cell_count < member_count

    names = [*filter(has_both_kinds, list_levels(design))]
    return parse_one_sided(format_icc_formula(names), "icc formula")


def choose_scale_formula(trial: TrialData) -> Formula | None:
    """A variance for each arm if some arm is unclustered, since its ICC is a share of its own."""
    if trial.arms is None or not trial.is_partly_nested:
        return None
    return parse_one_sided(f"~ C({quote_name(trial.arms.name)})", "scale formula")


def quote_name(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
