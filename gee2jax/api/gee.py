"""The GEE entry points: `gee2`, `gee`, `dropout_gee` and `prepare`."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from gee2jax.api.fitting import fit_trial
from gee2jax.api.problem import Problem, prepare_problem
from gee2jax.equations.families import Family
from gee2jax.equations.links import Link
from gee2jax.preparation.config import FitConfig, Model, SolverOptions, resolve_visit_design
from gee2jax.preparation.dropout import censor_after_first_gap
from gee2jax.results.fit import FirstOrderFit, Fit


def gee2(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    icc: str | None = None,
    family: str | Family = "binomial",
    link: str | Link | None = None,
    scale: str | None = None,
    offset: str | None = None,
    working: str | None = None,
    missingness: Model | str | None = None,
    outcome: Model | str | None = None,
    treatment: str | None = None,
    reference: Any = None,
    p_treat: float | str | Mapping[Any, float | str] | None = None,
    solver: SolverOptions = None,
    cov: str = "auto",
    bread: str = "expected",
    drop_incomplete: bool = False,
    devices: Any = None,
    icc_method: str | None = None,
    period: str | None = None,
    sampling_weights: str | None = None,
    cluster_weights: str | None = None,
    estimand: str | None = None,
    weights: None = None,
    theta: float | None = None,
    fill_covariates: bool = False,
    trials: str | None = None,
    icc_link: str = "atanh",
    strata: str | Sequence[str] | None = None,
    person: str | None = None,
    baseline: Any = None,
) -> Fit:
    """Estimate a mean model and an ICC model together, by second-order GEE.

    With neither `missingness` nor `outcome`, the rows that lack an outcome are left out: a
    complete-case analysis. A model in `missingness` makes it inverse-probability weighted, one in
    `outcome` makes it augmented, and both make it doubly robust. It is then consistent if either
    model is right, provided that missingness depends only on the arm and baseline covariates.

    Args:
        formula: The mean model, such as `"y ~ arm"`. A formula is Python code. In a stepped
            wedge, `C(exposure_time())` gives an effect for each time on treatment. In a cohort,
            `baseline(y)` is each person's outcome at the baseline, as a covariate.
        data: A `Trial`. Or a pandas or polars DataFrame, or a pyarrow Table, with one row per
            member; the arguments that `Trial` has too then describe the design.
        cluster: The column, or the columns, that identify a cluster.
        icc: The ICC's model, in cluster-level columns and terms for pairs. `"~ arm"` gives an ICC
            per arm. `same(period)` is 1 for two rows of one period, and `gap(period)` is their
            distance. The default has `same()` of the declared `period` and `person`, and is
            otherwise one ICC.
        family: `"binomial"`, `"gaussian"`, `"poisson"`, `"negative_binomial"` or `"gamma"`; or a
            `Family`, made from your own variance function.
        link: `"logit"`, `"probit"`, `"cloglog"`, `"log"`, `"identity"` or `"inverse"`; or a
            `Link`, made from your own function. The default is the family's canonical link.
        scale: The model of the log scale. The default is the cluster-level terms of `icc`,
            with an intercept. The binomial family has none.
        offset: A column, or an expression such as `"log(weeks)"`.
        working: The mean equation's working correlation: `"exchangeable"`, which follows `icc`,
            or `"independence"`. Where whole clusters are compared, the default is independence
            with each cluster weighted by its precision, which keeps `effects()` consistent under
            a wrong mean model. Where the treatment changes within clusters, and for a linear
            model of people's complete-case visits, it is `"exchangeable"`.
        missingness: A model of the chance that an outcome is observed.
        outcome: A model of the outcome given the arm and covariates. It needs `treatment`, and
            gains any term of the mean that it lacks.
        treatment: The arms' column. Without an outcome model, it is inferred if one column is
            both the formula's only factor and its only cluster-level column. It may change by
            period, as in a stepped wedge. Three or more numbered arms are read as `C(arm)`.
        period: The column of the periods: those between which the treatment changes, or a
            baseline and its follow-ups. Only the first kind can be found without it.
        reference: The arm that the others are compared with. The default is the first, in sorted
            or categorical order. A numeric column keeps its coding in the coefficients.
        p_treat: The chance of assignment to the arm that is not the reference, or a mapping from
            arm to chance. Where a chance differs between clusters, name its column. The default
            estimates it by each arm's share of the clusters. The chances
            enter the estimate through an outcome model, or as weights if there are `strata`.
        solver: `Newton`, `Stochastic`, or a mapping to either from `"missingness"`,
            `"outcome"` and `"target"`, which is the marginal model. The default is Newton,
            restarted from chains if it fails.
        cov: `"auto"`, `"robust"`, `"kc"`, `"md"`, `"fg"`, `"jackknife"` or `"bootstrap"`.
        bread: `"expected"` holds the marginal model's D'V⁻¹ fixed in the sandwich, and
            `"observed"` does not.
        drop_incomplete: Drop rows with a missing covariate or cluster id, rather than refuse.
        fill_covariates: Keep rows that lack a baseline covariate of a randomized trial. A missing
            value gets the column's lower median or commonest label, and each mean's formula that
            uses the column gains its indicator, such as `missing(age)`.
        devices: A count, a list or a `Mesh` of JAX devices, which share the clusters or the chains.
        icc_method: The equations of the ICC and the scale. The default, `"corrected"`, has little
            bias from six clusters up. `"pairs"` is GEE2's own, and runs low with few clusters.
            `"maee"` is the matrix-adjusted one. For a complete gaussian outcome, `"reml"` equals
            a mixed model's REML.
        sampling_weights: A column with the number of people that each row stands for. A pair
            takes the product of its weights. They apply to every model, may be in any unit, and
            a weight of 0 leaves its row out.
        cluster_weights: A column, constant within clusters, that multiplies all of a cluster's
            equations once.
        estimand: `"participant"` for the effect on the average participant; `"cluster"` for that
            on the average cluster, whose size is taken period by period; or `"precision"`, which
            lies between them. Each makes `working` independence. The default is `"precision"`,
            or `"participant"` with unequal sampling weights.
        weights: Always refused, with a message on which of the other arguments is meant.
        theta: The negative binomial's, whose variance is φ(μ + μ²/θ). By default φ is 1, and
            `scale` is the model of 1/θ. If that is nowhere positive, the fit is the Poisson one.
        trials: For a binomial outcome that counts events, the column of denominators. The fit is
            that of one row for each trial.
        icc_link: `"atanh"`, or `"log"`, under which `gap()` gives an exponential decay.
        strata: The strata or pairs within which clusters were randomized, as in `Trial`.
        person: Who is measured again in each period, as in `Trial`.
        baseline: The periods before anyone was treated, as in `Trial`.

    Returns:
        A `Fit`. Its `effects()`, `icc()` and `tidy()` are tables, and `summary()` has them all.

    Raises:
        DataError: The data or the options cannot give a trustworthy answer.
        ConvergenceError: The solver finds no solution to one of the models' equations.

    Examples:
        >>> trial = gj.Trial(gj.datasets.achievement_awards(), cluster="school", treatment="trt")
        >>> fit = gj.gee2("bagrut ~ trt", trial, icc="~ trt")
        >>> fit.icc()["icc"].round(2).tolist()
        [0.12, 0.13]
    """
    return fit_trial(FitConfig.from_arguments(2, locals()), data)


def gee(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    time: str | None = None,
    family: str | Family = "binomial",
    link: str | Link | None = None,
    offset: str | None = None,
    working: str | None = None,
    missingness: Model | str | None = None,
    outcome: Model | str | None = None,
    treatment: str | None = None,
    reference: Any = None,
    p_treat: float | str | Mapping[Any, float | str] | None = None,
    solver: SolverOptions = None,
    cov: str = "auto",
    bread: str = "expected",
    drop_incomplete: bool = False,
    devices: Any = None,
    period: str | None = None,
    sampling_weights: str | None = None,
    cluster_weights: str | None = None,
    estimand: str | None = None,
    weights: None = None,
    theta: float | None = None,
    fill_covariates: bool = False,
    trials: str | None = None,
    strata: str | Sequence[str] | None = None,
    person: str | None = None,
    baseline: Any = None,
) -> FirstOrderFit:
    """Estimate a mean model by first-order GEE: complete case, weighted, augmented or both.

    The scale and the working correlation are moment estimates from the observed rows, and are
    held fixed in the sandwich. Arguments that are not listed here are those of `gee2`.

    Args:
        time: A column of numbers, dates or ordered categories, distinct within each cluster. The
            AR(1) lag is the distance between ranks among all its distinct values.
        family: Also `"ordinal"`, for numbers or ordered categories: proportional odds, with
            logit P(y ≤ k) = cut_k − x'β and independence as the working correlation.
        working: `"independence"`, `"exchangeable"`, `"ar1"` or `"unstructured"`. The last two
            need `time`, and cannot be solved by chains. The default is as in `gee2`.

    Returns:
        A `FirstOrderFit`. It has what a `Fit` has but the ICCs, and criteria for choosing
        `working`.

    Examples:
        >>> trial = gj.Trial(gj.datasets.achievement_awards(), cluster="school", treatment="trt")
        >>> fit = gj.gee("bagrut ~ trt", trial, working="independence")
        >>> fit.effects()["estimate"].round(2).tolist()
        [0.22, 0.27, 0.05, 1.22, 1.29]
    """
    return cast(FirstOrderFit, fit_trial(FitConfig.from_arguments(1, locals()), data))


def dropout_gee(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    time: str | None = None,
    dropout: Model | str,
    weights: str = "observation",
    outcome: Model | str | None = None,
    max_weight: float | None = None,
    family: str | Family = "binomial",
    link: str | Link | None = None,
    offset: str | None = None,
    working: str | None = None,
    treatment: str | None = None,
    reference: Any = None,
    cov: str = "auto",
    drop_incomplete: bool = False,
    person: str | None = None,
    strata: str | Sequence[str] | None = None,
    baseline: Any = None,
) -> FirstOrderFit:
    """Estimate a mean model when subjects drop out for reasons that their history explains.

    The subjects are the people in `person` or, without it, the clusters themselves. Everyone must
    be seen at the first visit, and no one may return after a missed one; see `cut_at_first_gap`.
    A missed visit needs no row if each covariate is determined by the subject, by the visit, or by
    the cluster and the visit. Arguments that are not listed here are those of `gee`.

    Args:
        data: A table with a row for each subject and visit, or a `Trial`, which may give `cluster`,
            `time` (its period), `person`, `treatment`, `reference`, `strata` and `baseline`.
        cluster: The column, or the columns, that identify what was randomized. Standard errors,
            degrees of freedom, resamples and randomization tests all go by it.
        time: The visits' column. Each of its distinct values is a planned visit.
        dropout: A logistic model of staying: being seen at a visit, given the one before.
            `lag(y)` and `lag(y, k)` reach the subject's earlier visits, and stop at the first.
        weights: `"observation"` weights a visit by 1/P(still seen); `"subject"` weights all of a
            subject's visits by 1/P(their own time of dropout).
        outcome: A formula in the same history, which predicts each later outcome at each visit.
            The estimator is then right if either this model or the dropout model is.
        max_weight: Truncate the weights here, which trades bias for precision.
        working: The working correlation among one subject's visits: `"independence"`,
            `"exchangeable"`, `"ar1"` or `"unstructured"`. Different people's is 0, so every person
            counts alike. The default is exchangeable, with an equation under which `effects()` does
            not need a correct model of the covariates. The standard errors allow for any
            correlation within a cluster.
        drop_incomplete: Drop the subjects who lack a covariate that is needed, and the rows that
            lack an id or a time.
        person: The column that tells people apart within a cluster. Ids may restart in each.
        strata: The column, or the columns, within whose values the clusters were randomized.
        baseline: The visit, or the visits, before anyone was treated. Overall effects leave them
            out.

    Returns:
        A `FirstOrderFit`. Its `missingness` is the dropout model, and its `outcome` maps names to
        the regressions on history.

    Examples:
        >>> visits = gj.simulate.dropout_trial(clusters=120, visits=3)
        >>> visits["clinic"] = 2 * (visits.cluster // 6) + visits.arm
        >>> fit = gj.dropout_gee(
        ...     "y ~ C(time) * arm", visits, cluster="clinic", person="cluster", time="time",
        ...     dropout="~ lag(y)", family="gaussian",
        ... )
        >>> len(fit.influence()) == visits.clinic.nunique()
        True
    """
    return cast(FirstOrderFit, fit_trial(FitConfig.from_dropout_arguments(locals()), data))


def prepare(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    icc: str | None = None,
    family: str | Family = "binomial",
    link: str | Link | None = None,
    scale: str | None = None,
    offset: str | None = None,
    working: str | None = None,
    missingness: Model | str | None = None,
    outcome: Model | str | None = None,
    treatment: str | None = None,
    reference: Any = None,
    p_treat: float | str | Mapping[Any, float | str] | None = None,
    cov: str = "auto",
    bread: str = "expected",
    drop_incomplete: bool = False,
    pair_terms: int = 32,
    icc_method: str | None = None,
    period: str | None = None,
    sampling_weights: str | None = None,
    cluster_weights: str | None = None,
    estimand: str | None = None,
    weights: None = None,
    theta: float | None = None,
    fill_covariates: bool = False,
    trials: str | None = None,
    icc_link: str = "atanh",
    strata: str | Sequence[str] | None = None,
    person: str | None = None,
    baseline: Any = None,
) -> Problem:
    """Check the data and turn them into a pytree for `solve`. The arguments are those of `gee2`.

    Rows with a missing outcome stay in the problem, since `with_outcome` may fill them, so they
    need their covariates too. `cov` cannot be a resampling method. An estimate of 1/θ that is
    not positive stays as it is. A `learner` is trained here, once, so `with_outcome` is refused.

    Args:
        pair_terms: Terms of the series that sums G2 pair weights. `gee2` adds terms as they are
            needed; a compiled `solve` cannot, and reports `Status.PAIR_WEIGHTS` if it has too few.

    Returns:
        A `Problem`, which holds the checked data as JAX arrays.

    Examples:
        >>> trial = gj.Trial(gj.datasets.achievement_awards(), cluster="school", treatment="trt")
        >>> gj.prepare("bagrut ~ trt", trial).names
        (('mean', 'Intercept'), ('mean', 'trt'), ('icc', 'Intercept'))
    """
    return prepare_problem(FitConfig.from_arguments(2, locals(), is_traced=True), data)


def cut_at_first_gap(
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    time: str | None = None,
    outcome: str,
    person: str | None = None,
) -> Any:
    """Make dropout monotone, by discarding what follows each subject's first missed visit.

    Args:
        data: Long data, or a `Trial`. A visit is missed if it has no row, or a missing outcome.
        cluster: The column, or the columns, that identify a subject or, with `person`, a cluster.
        time: The visits' column. Each of its distinct values is a planned visit.
        outcome: The outcome's column.
        person: The column that tells people apart within a cluster.

    Returns:
        A pandas DataFrame in which those later outcomes are missing, without the subjects who
        miss the first visit; for a `Trial`, another with that table. `data` is left as it was.

    Examples:
        >>> visits = pd.DataFrame({"id": 1, "week": [0, 1, 2], "y": [4.0, np.nan, 6.0]})
        >>> gj.cut_at_first_gap(visits, cluster="id", time="week", outcome="y").y.tolist()
        [4.0, nan, nan]
    """
    design, time = resolve_visit_design(data, time, cluster=cluster, person=person)
    return censor_after_first_gap(data, design, time, outcome)
