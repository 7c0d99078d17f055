"""`FitConfig`: every option of a fit, validated once.

A fit is described by its features, such as `"trials"` or `"serial working"`. `CONFLICTS` has the
message for each set of features that cannot be combined. Every other combination is fitted.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias

from gee2jax.backend.placement import ExecutionRequest
from gee2jax.backend.processes import Distributed
from gee2jax.equations.correlations import SERIAL_STRUCTURES, UNORDERED_STRUCTURES
from gee2jax.equations.custom import resolve_binary_family
from gee2jax.equations.icc_corrections import ICC_METHODS
from gee2jax.equations.mean_model import MeanModel, parse_family, parse_link
from gee2jax.equations.weights import MAX_SERIES_TERMS, MIN_SERIES_TERMS
from gee2jax.errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    check_flag,
)
from gee2jax.inference.sandwich import SANDWICHES
from gee2jax.preparation.weighting import ESTIMANDS, Weighting
from gee2jax.solvers.chains import Stochastic
from gee2jax.solvers.newton import Newton
from gee2jax.trial.design import DESIGN_ARGUMENTS, TrialDesign, resolve_design, validate_design

ROLES = ("missingness", "outcome", "target")
SolverOption: TypeAlias = Newton | Stochastic | None
SolverOptions: TypeAlias = SolverOption | Mapping[str, SolverOption]
BREADS = ("expected", "observed")
DROPOUT_ARGUMENTS = ("dropout", "weights", "outcome", "max_weight")
"""The arguments of `dropout_gee` that `DropoutOptions` stores."""
COVARIANCE_NAMES = {
    "auto": "bias-corrected sandwich",
    "robust": "sandwich",
    "kc": "Kauermann-Carroll sandwich",
    "md": "Mancl-DeRouen sandwich",
    "fg": "Fay-Graubard sandwich",
    "jackknife": "leave-one-cluster-out jackknife",
    "bootstrap": "cluster bootstrap",
}
_EXPAND = "or give one row for each person."
_ORDINAL = (
    "family='ordinal' has only working='independence', not {%s!r}. Leave it out; the standard "
    "errors still allow for clustering."
)
_REML = (
    "icc_method='reml' is not available for %s together with {classes}. Leave icc_method= out: "
    "the default corrects the same bias."
)
CONFLICTS: dict[tuple[str, ...], str] = {
    # Families
    ("ordinal", "second order"): "family: 'ordinal' has no ICC to estimate. Fit it with gee.",
    ("ordinal", "correlated working"): "working: " + _ORDINAL % "working",
    ("ordinal", "precision"): (
        "estimand='precision' weights clusters by an ICC, and family='ordinal' has none. Give "
        "estimand='participant' or 'cluster'."
    ),
    ("ordinal", "correlated outcome model"): "outcome: " + _ORDINAL % "outcome_working",
    ("theta", "family without theta"): (
        "theta: family={family!r} has no such parameter. Leave theta= out, or use "
        "family='negative_binomial'."
    ),
    ("scale", "binomial"): (
        "scale: a binary outcome's variance is determined by its mean. Leave scale= out."
    ),
    # Counts of events out of trials
    ("trials", "not binomial"): (
        "trials= is the denominator of a binomial outcome, not of family={family!r}. For a rate, "
        "give the exposure as in offset='log(years)'."
    ),
    ("trials", "serial working"): (
        "trials= with working={working!r} cannot be fitted, since that correlation takes each row "
        "as one person's visit. For a decay between periods, use gee2 with icc='~ gap(period)' and "
        "icc_link='log'."
    ),
    ("trials", "missingness"): (
        "trials= with missingness=: the people in one row are all observed or all missing, so each "
        f"person's probability of being observed cannot be modelled. Use outcome= alone, {_EXPAND}"
    ),
    ("trials", "selected outcome model"): (
        "trials= with select=: terms cannot be selected from grouped counts. Name the outcome "
        f"model's terms, {_EXPAND}"
    ),
    ("trials", "person"): (
        "trials= with person=: a row of counts holds many people, so it cannot be one person's "
        "visit. Leave person= out."
    ),
    ("trials", "chains"): (
        "solver: Stochastic()'s chains subsample a cluster's members, which they cannot do with "
        "trials=, where a row holds many people. Use Newton(), whose cost depends only on the "
        "number of rows."
    ),
    # Working correlations
    ("serial working", "second order"): (
        "working: {working!r} is not an option of gee2, whose working correlation follows icc=. "
        "Use gee with time=, or for a decay icc='~ gap(period)' with icc_link='log'."
    ),
    ("estimand", "correlated working"): (
        "estimand={estimand!r} fixes how much each cluster counts, and working={working!r} would "
        "change that. Leave working= out; gee2 still estimates the ICCs."
    ),
    ("serial working", "no time"): (
        "working={working!r} needs the order of the visits. Name their column in time=."
    ),
    ("serial working", "chains"): (
        "solver: Stochastic()'s chains subsample a cluster's members, which working={working!r} "
        "does not allow in the marginal model. Use Newton(), or working='exchangeable' or "
        "'independence'."
    ),
    # Nuisance models
    ("outcome", "no treatment"): (
        "outcome= needs to know the arms. Name their column in treatment=."
    ),
    ("p_treat", "no treatment"): (
        "p_treat= needs to know the arms. Name their column in treatment=."
    ),
    ("nuisance icc", "first order"): (
        "Model: icc= has no use in first-order GEE. Leave it out of missingness= and outcome=, or "
        "use gee2."
    ),
    # Learners
    ("learner", "select"): (
        "Model: learner= with select=: a learner takes all the formula's columns, and does its own "
        "selection. Leave select= out."
    ),
    ("no learner", "folds"): (
        "Model: folds= and seed= are for a learner. Give learner=, or leave them out."
    ),
    ("trials", "learned outcome model"): (
        "trials= with learner=: a learner takes each row as one person. Leave learner= out, "
        f"{_EXPAND}"
    ),
    ("ordinal", "learned outcome model"): (
        "outcome: learner= predicts a mean, and family='ordinal' needs each category's "
        "probability. Give outcome= a formula with splines, or dichotomize the outcome and analyse "
        "it as binary."
    ),
    ("offset on another link", "learned outcome model"): (
        "outcome: learner= takes offset= only under the identity, log or logit link, not under the "
        "{link} link. Use one of those, or leave learner= out."
    ),
    # Known only once the formulas and the data are read
    ("bootstrap", "strata"): (
        "cov='bootstrap' resamples clusters within arms, and would ignore strata=. Use cov='auto' "
        "or cov='jackknife', which compare the arms within strata."
    ),
    ("outcome", "pairs by treatment"): (
        "{role}: with outcome=, same() and gap() must not depend on the treatment, as {term} does. "
        "Use the period in its place."
    ),
    # REML with classes of pairs is the normal likelihood's equation, in which each pair counts once
    ("reml with classes", "binomial"): _REML % "a binary outcome",
    ("reml with classes", "estimated theta"): _REML % "an estimated θ",
    ("reml with classes", "missingness"): _REML % "missingness=",
    ("reml with classes", "outcome"): _REML % "outcome=",
    ("reml with classes", "weights"): _REML
    % "weights, an estimand or strata that differ in allocation",
    ("reml with classes", "independence"): _REML
    % "an independence working correlation, which is the default for a parallel trial,",
}


@dataclass(frozen=True)
class Model:
    """A model of missingness, or of the outcome given covariates. A string `s` means `Model(s)`.

    Args:
        mean: A one-sided formula, such as `"~ arm * (age + sex)"`.
        icc: As in `gee2`. None takes the marginal model's, or for missingness its cluster-level
            terms. There `"~ 0"` treats members as going missing independently (G1 weights).
        working: `"independence"` or `"exchangeable"`.
        select: `"backward"` or `"forward"` chooses among the terms of `mean`, stepwise by AIC.
        learner: A `Network`, or any object with scikit-learn's `fit` and either `predict` or
            `predict_proba`. It learns the mean from the columns of `mean`. Each cluster's
            predictions come from a copy that was trained on other clusters, and the object itself
            is never changed. `Fit.learners` says how well it did.
        folds: Into how many groups a learner's clusters are split, within each arm.
        seed: It fixes the folds, a network's training, and any `random_state` that is None.

    Examples:
        >>> model = gj.Model("~ trt + girl + lagscore")
        >>> awards = gj.datasets.achievement_awards()
        >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school", treatment="trt", outcome=model)
        >>> fit.outcome.formula
        '~ trt + girl + lagscore'
    """

    mean: str
    icc: str | None = None
    working: str = "independence"
    select: str | None = None
    learner: Any = None
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.mean, str) or not isinstance(self.icc, str | None):
            raise DataError(f"Model: give formulas as text, such as '~ arm + age', not {self!r}.")
        check_choice("Model: working", self.working, UNORDERED_STRUCTURES)
        if self.select is not None:
            check_choice("Model: select", self.select, ("backward", "forward"))
        object.__setattr__(self, "folds", check_count("Model: folds", self.folds, 2))
        object.__setattr__(self, "seed", check_count("Model: seed", self.seed, 0))
        has_learner = self.learner is not None
        if has_learner and not _is_learner(self.learner):
            raise DataError(
                "Model: give learner= as gee2jax.Network(), or as an object with scikit-learn's "
                f"fit and predict, such as HistGradientBoostingRegressor(), not {self.learner!r}."
            )
        has_fold_options = (self.folds, self.seed) != (Model.folds, Model.seed)
        refuse_conflicts(
            {
                "learner": has_learner,
                "no learner": not has_learner,
                "select": self.select,
                "folds": has_fold_options,
            }
        )


@dataclass(frozen=True)
class DropoutOptions:
    """The options of `dropout_gee` that no other fit has."""

    formulas: Mapping[str, str]
    """The dropout model's formula and, if there is one, the outcome model's, by role."""
    has_subject_weights: bool
    max_weight: float

    @classmethod
    def from_arguments(
        cls,
        dropout: Model | str | None,
        weights: str,
        outcome: Model | str | None,
        max_weight: float | None,
    ) -> Self:
        check_choice("weights", weights, ("observation", "subject"))
        if max_weight is not None:
            check_between("max_weight", max_weight, 1, math.inf)
        if outcome is not None and weights == "subject":
            raise DataError(
                "outcome: the augmented estimator needs observation weights, and cannot use "
                "weights='subject'. Leave weights= out."
            )
        if dropout is None:
            raise DataError("dropout_gee needs a dropout= formula, such as '~ arm + lag(y)'.")
        formulas = {}
        for role, argument in (("dropout formula", dropout), ("outcome formula", outcome)):
            if (model := parse_model(argument, role)) is None:
                continue
            if model != Model(model.mean):
                raise DataError(
                    f"{role}: dropout_gee takes a plain formula here. Leave out icc, working, "
                    "select and learner."
                )
            formulas[role] = model.mean
        return cls(formulas, weights == "subject", max_weight or math.inf)


@dataclass(frozen=True, kw_only=True)
class _IndirectOptions:
    """The options that `pool` does not compare by value.

    Two fits of one model may spell them differently, or they change no estimand.
    """

    formula: str
    design: TrialDesign
    link: str | None = None
    offset: str | None = None
    working: str | None = None
    missingness: Model | None = None
    outcome: Model | None = None
    dropout: DropoutOptions | None = None
    icc: str | None = None
    scale: str | None = None
    time: str | None = None
    icc_method: str | None = None
    trials: str | None = None
    drop_incomplete: bool = False
    fill_covariates: bool = False
    weighting: Weighting = field(default_factory=Weighting)
    cov: str = "auto"
    pair_terms: int = 32
    solvers: Mapping[str, SolverOption] = field(default_factory=lambda: assign_solvers(None))
    request: ExecutionRequest = field(default_factory=ExecutionRequest)


@dataclass(frozen=True, kw_only=True)
class FitConfig(_IndirectOptions):
    """A fit's options. A field has the name of its argument, and `gee2` documents it.

    `from_arguments` validates them. Every later step reads them from `Study.config`. A new option
    is a field of this class, and pooled fits must then agree in it.
    """

    order: int
    """2 if the scale and the ICC are estimands; 1 if they only serve the working covariance."""
    family: str = "binomial"
    icc_link: str = "atanh"
    theta: float | None = None
    """Infinite if the family was replaced by the one without overdispersion."""
    bread: str = "expected"

    @classmethod
    def from_arguments(
        cls, order: int, arguments: Mapping[str, Any], is_traced: bool = False
    ) -> Self:
        """Validate a public function's arguments, by name. `is_traced` is for `prepare`."""
        _refuse_weights(arguments.get("weights"))
        options = {f.name: arguments[f.name] for f in fields(cls) if f.name in arguments}
        if "design" not in options:
            options["design"] = resolve_design(arguments["data"], **_select_design(arguments))
        if (
            order == 1
            and options.get("time") is None
            and options["working"] in tuple(SERIAL_STRUCTURES)
        ):
            options["time"] = options["design"].period
        family, solvers = parse_family(options["family"]), assign_solvers(arguments.get("solver"))
        has_chains = any(isinstance(solver, Stochastic) for solver in solvers.values())
        request = ExecutionRequest.from_devices(arguments.get("devices"), has_chains)
        options |= {
            "family": resolve_binary_family(family, None) if options.get("trials") else family,
            "link": parse_link(options["link"]),
            "missingness": parse_model(options.get("missingness"), "missingness"),
            "outcome": parse_model(options.get("outcome"), "outcome"),
            "weighting": Weighting(*(arguments.get(f.name) for f in fields(Weighting))),
            "solvers": solvers,
            "request": replace(request, is_traced=is_traced),
        }
        if "pair_terms" in options:
            options["pair_terms"] = check_count(
                "pair_terms", options["pair_terms"], MIN_SERIES_TERMS, MAX_SERIES_TERMS
            )
        config = cls(order=order, **options)
        config.validate()
        return config

    @classmethod
    def from_dropout_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Validate the arguments of `dropout_gee`, by name."""
        _require_dropout_family(arguments["family"], arguments["link"])
        design, time = resolve_visit_design(
            arguments["data"], arguments["time"], **_select_design(arguments)
        )
        common = {name: value for name, value in arguments.items() if name not in DROPOUT_ARGUMENTS}
        config = cls.from_arguments(1, common | {"design": design, "time": time})
        dropout = DropoutOptions.from_arguments(*(arguments[name] for name in DROPOUT_ARGUMENTS))
        return replace(config, dropout=dropout)

    @classmethod
    def from_function_arguments(
        cls, solver: SolverOption, is_traced: bool = False, **arguments: object
    ) -> Self:
        """Validate the arguments of `m_estimate` or `m_solve`, whose function is the only model."""
        no_formula = {"formula": "", "family": "gaussian", "link": None, "working": None}
        options = {"solver": {"target": solver}, "bread": "observed"}
        return cls.from_arguments(1, arguments | no_formula | options, is_traced)

    @property
    def nuisance_models(self) -> dict[str, Model]:
        """The missingness and outcome models that were requested, by role."""
        models = {"missingness": self.missingness, "outcome": self.outcome}
        return {role: model for role, model in models.items() if model}

    def validate(self) -> None:
        """Refuse an option's unknown value, and then options that do not go together."""
        if self.request.is_traced:
            check_choice("cov (inside JAX programs)", self.cov, ("auto", *SANDWICHES))
        check_cov(self.cov, self.request)
        check_choice("bread", self.bread, BREADS)
        check_flag("fill_covariates", self.fill_covariates)
        distribution = MeanModel.resolve(self.family, self.link).distribution
        if self.icc_method is not None:
            check_choice("icc_method", self.icc_method, ICC_METHODS)
        check_choice("icc_link", self.icc_link, ("atanh", "log"))
        if self.weighting.estimand is not None:
            check_choice("estimand", self.weighting.estimand, ESTIMANDS)
        if not (is_serial := self.working in tuple(SERIAL_STRUCTURES)) and self.working is not None:
            choices = (
                UNORDERED_STRUCTURES
                if self.order == 2
                else (*UNORDERED_STRUCTURES, *SERIAL_STRUCTURES)
            )
            check_choice("working", self.working, choices)
        missingness, outcome = self.missingness, self.outcome
        optional_names = ("trials", "theta", "scale", "missingness", "outcome")
        features = {name: getattr(self, name) is not None for name in optional_names} | {
            "p_treat": self.design.p_treat is not None,
            "person": self.design.person is not None,
            "first order": self.order == 1,
            "second order": self.order == 2,
            "binomial": distribution.binary,
            "not binomial": not distribution.binary,
            "ordinal": distribution.ordered,
            "family without theta": distribution.overdispersion is None,
            "correlated working": self.working not in (None, "independence"),
            "serial working": is_serial,
            "estimand": self.weighting.estimand is not None,
            "precision": self.weighting.estimand == "precision",
            "no time": self.time is None,
            "no treatment": self.design.treatment is None,
            "chains": isinstance(self.solvers["target"], Stochastic),
            "selected outcome model": outcome and outcome.select,
            "learned outcome model": outcome and outcome.learner is not None,
            "correlated outcome model": outcome and outcome.working != "independence",
            "nuisance icc": any(m and m.icc not in (None, "~ 0") for m in (missingness, outcome)),
        }
        refuse_conflicts(
            features,
            family=str(self.family),
            working=str(self.working),
            outcome_working=outcome and outcome.working,
            estimand=self.weighting.estimand,
        )
        validate_design(self.design, self.design.period or self.time)
        if self.theta is not None:
            check_between("theta", self.theta, 0, math.inf)

    def get_literal_options(self) -> dict[str, Any]:
        """The options that every fit of one model has as the same value."""
        indirect = {option.name for option in fields(_IndirectOptions)}
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in indirect}

    def without_learners(self) -> Self:
        """A fit keeps a learner's predictions, and not the caller's object."""

        def strip_learner(model: Model | None) -> Model | None:
            return model and Model(model.mean, model.icc, model.working, model.select)

        return replace(
            self, missingness=strip_learner(self.missingness), outcome=strip_learner(self.outcome)
        )


def refuse_conflicts(features: Mapping[str, Any], **values: Any) -> None:
    """Raise the first conflict whose features are all true. `values` fill in its message."""
    for combination, message in CONFLICTS.items():
        if all(features.get(feature) for feature in combination):
            raise DataError(message.format(**values))


def parse_model(argument: Any, role: str) -> Model | None:
    if argument is None or isinstance(argument, Model):
        return argument
    if not isinstance(argument, str):
        raise DataError(
            f"{role}: give a formula such as '~ arm + age', or a gee2jax.Model, not {argument!r}."
        )
    return Model(argument)


def assign_solvers(solver: SolverOptions) -> dict[str, SolverOption]:
    solvers: dict[str, Any] = (
        dict(solver) if isinstance(solver, Mapping) else dict.fromkeys(ROLES, solver)
    )
    for role, role_solver in solvers.items():
        check_choice("solver", role, ROLES)
        if not isinstance(role_solver, Newton | Stochastic | None):
            raise DataError(
                f"solver: give gee2jax.Newton() or gee2jax.Stochastic(), not {role_solver!r}."
            )
    return {role: solvers.get(role) for role in ROLES}


def check_cov(kind: str, table: Distributed) -> None:
    check_choice("cov", kind, tuple(COVARIANCE_NAMES))
    if table.is_distributed and kind not in ("auto", *SANDWICHES):
        raise DataError(
            f"cov={kind!r} is not available for a fit that is spread over several processes. Give "
            "cov='auto', 'robust', 'kc', 'md' or 'fg'."
        )


def resolve_visit_design(data: Any, time: str | None, **arguments: Any) -> tuple[TrialDesign, str]:
    """A design that has people or a baseline has the visits as its periods."""
    design = resolve_design(data, **arguments)
    if None not in (time, design.period) and time != design.period:
        raise DataError(
            f"time={time!r} contradicts the Trial, which has period={design.period!r}. Leave "
            "time= out, or make another Trial from trial.data."
        )
    if (time := design.period if time is None else time) is None:
        raise DataError(
            "time: name the visits' column, as in time='visit', or give a Trial that has a period."
        )
    if design.person in design.cluster_columns:
        raise DataError(
            f"person: {design.person!r} is in cluster= too. Give cluster= the groups that were "
            "randomized or, if people were randomized one by one, leave person= out."
        )
    if design.person is not None or design.baseline is not None:
        design = replace(design, period=time)
    return design, time


def _refuse_weights(weights: Any) -> None:
    if weights is not None:
        raise DataError(
            "weights= means different things in different packages, so say which you mean: "
            "sampling_weights= for how many people each row stands for, as in a survey; "
            "cluster_weights= for how much each whole cluster counts; or trials= for the "
            "denominator of a count of events. For weights against missing outcomes give "
            "missingness=, and for 1/size give estimand='cluster'."
        )


def _select_design(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in DESIGN_ARGUMENTS if name in arguments}


def _require_dropout_family(family: Any, link: Any) -> None:
    distribution = MeanModel.resolve(family, link).distribution
    if distribution.ordered or distribution.overdispersion:
        hint = (
            "Use gee with time="
            if distribution.ordered
            else "Use family='poisson', whose estimated scale allows for overdispersion"
        )
        raise DataError(f"family: dropout_gee does not fit {family!r}. {hint}.")


def _is_learner(learner: Any) -> bool:
    # The module of `Network` is slow to import, and is already loaded if any instance exists.
    module = sys.modules.get("gee2jax.estimation.network")
    return is_estimator(learner) or (module is not None and isinstance(learner, module.Network))


def is_estimator(learner: Any) -> bool:
    def has_method(name: str) -> bool:
        # A meta-estimator's class has the methods that its instances gain only in `fit`.
        return any(callable(getattr(owner, name, None)) for owner in (learner, type(learner)))

    can_predict = has_method("predict") or has_method("predict_proba")
    return not isinstance(learner, type) and has_method("fit") and can_predict
