"""What each sentence of the methods must say, from a call's arguments, its data and public tables.

`expected` gives a pattern for every sentence that the methods must have. They may have no other.
"""

import re

import numpy as np

import gee2jax as gj

LABELS = {"y": "recovery", "x": "age", "z": "income", "u": "dose", "rural": "setting"}
LABELS |= {"period": "season", "region": "county", "sampled": "survey weight", "copies": "quota"}
LABELS |= {"treated": "allocation", "visit": "contact", "stratum": "district"}
LINKS = {"binomial": "logit", "gaussian": "identity", "poisson": "log", "gamma": "log"}
LINKS |= {"negative_binomial": "log", "ordinal": "logit"}
VARIANCES = {
    "binomial": "binomial variance",
    "gaussian": "constant variance",
    "poisson": "variance proportional to the mean",
    "gamma": "variance proportional to the squared mean",
    "negative_binomial": "negative binomial variance",
    "ordinal": "multinomial variance",
}
COVARIANCES = {"auto": "bias-corrected sandwich", "robust": "sandwich"}
COVARIANCES |= {"md": "Mancl-DeRouen sandwich", "jackknife": "leave-one-cluster-out jackknife"}
ANY = "…"
"""In an expected sentence, words that state no fact about the fit."""


def split_sentences(text):
    """The sentences before the references, without the paragraphs' headings."""
    paragraphs = text.partition("\n\nReferences")[0].split("\n\n")
    return [s for paragraph in paragraphs for s in re.split(r"(?<=\.) (?=[A-Z])", paragraph)[1:]]


def find_unmatched(sentences, expected):
    """The sentences that nothing expects, and the expectations that no sentence meets."""
    patterns = {template: ".*".join(map(re.escape, template.split(ANY))) for template in expected}
    return (
        [s for s in sentences if not any(re.fullmatch(p, s) for p in patterns.values())],
        [
            template
            for template, p in patterns.items()
            if not any(re.fullmatch(p, s) for s in sentences)
        ],
    )


class Case:
    """A fit of y on treated, rural, C(period), x and cluster_mean(z) to a table of clinics."""

    def __init__(self, entry_point, options, data, fit):
        self.second_order, self.options, self.fit = entry_point == "gee2", options, fit
        self.data = data = data.assign(size=data.n if "trials" in options else 1)
        self.family = options.get("family", "binomial")
        self.wedge = data.groupby("clinic").treated.nunique().max() > 1
        self.modelled = "missingness" in options or "outcome" in options
        self.filled = "fill_covariates" in options
        complete_rows = data if self.filled else data[data.x.notna()]
        self.analysed = complete_rows if self.modelled else complete_rows[complete_rows.y.notna()]
        self.dropped = (data if self.modelled else data[data.y.notna()])["size"].sum()
        self.dropped -= self.analysed["size"].sum()
        icc = options.get("icc", "")
        if "icc" not in options and self.second_order:
            levels = [options[name] for name in ("period", "person") if name in options]
            icc = " + ".join(f"same({name})" for name in levels)
        self.levels = re.findall(r"same\((\w+)\)", icc)
        self.classes = bool(self.levels)
        self.estimand_name = self.choose_estimand()
        self.working = options.get(
            "working", "independence" if self.estimand_name else "exchangeable"
        )
        self.effects = fit.effects(treatment="treated").dropna(subset="p_value")

    def choose_estimand(self):
        """The one that the manual promises, or None under a working correlation."""
        options = self.options
        if "estimand" in options or "working" in options:
            return options.get("estimand")
        if self.family == "ordinal" or "sampling_weights" in options:
            return "participant"
        is_linear = options.get("link", LINKS[self.family]) == "identity" and not self.modelled
        is_mixed = {"time", "person"} & options.keys() or options.get("icc_method") == "reml"
        has_one_icc = "rural" not in options.get("icc", "")
        return None if self.wedge or (is_linear and is_mixed and has_one_icc) else "precision"

    def list_expected_sentences(self):
        parts = (
            self.describe_design,
            self.describe_estimand,
            self.describe_model,
            self.describe_correlation,
            self.describe_missing,
        )
        sentences = [
            s
            for part in (*parts, self.describe_estimator, self.describe_inference)
            for s in part()
            if s
        ]
        return [*sentences, f"The analysis used the Python package gee2jax {gj.__version__}."]

    def describe_design(self):
        options, data, analysed = self.options, self.data, self.analysed
        if self.wedge:
            sequences = data.groupby(["clinic", "period"]).treated.max().unstack().drop_duplicates()
            yield (
                f"The trial had a stepped-wedge design, with {len(sequences)} sequences "
                "and 3 periods."
            )
        else:
            column = options.get("period", options.get("time"))
            times = f", with outcomes at {data[column].nunique()} times" if column else ""
            yield f"The trial had two parallel arms{times}."
        if "strata" in options:
            count = analysed.groupby(options["strata"]).ngroups
            yield (
                f"The analysed clusters had been randomized within {count} strata, defined by {ANY}"
            )
        yield "The outcome was recovery."
        clusters, participant_text = analysed.clinic.nunique(), ""
        if "person" in options:
            participant_text = f" of {analysed.groupby(['clinic', 'person']).ngroups} participants"
        rows, observed_count = analysed["size"].sum(), analysed["size"][analysed.y.notna()].sum()
        yield (
            f"The analysis included {rows:,} observations{participant_text} from {clusters} "
            "clusters"
            + f"; {observed_count:,} of the observations had an outcome"
            * int(observed_count < rows)
            + "."
        )
        yield "trials" in options and f"The data were counts of events out of totals{ANY}"

    def describe_estimand(self):
        options, reference = self.options, self.options.get("reference", 0)
        arm, kinds = "condition" if self.wedge else "arm", list(self.effects.effect)
        link = options.get("link", LINKS[self.family])
        rate = "offset" in options and link == "log"
        kind = "risk" if self.family == "binomial" else "rate" if rate else "mean"
        names = " and ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
        of = f"the {arm}s' {kind}s" + " per unit of exp(0.2 * dose)" * rate
        if self.family == "ordinal":
            kind, of = "distribution", f"a higher category{ANY}"
        yield (
            f"The estimand was the marginal (population-averaged) effect of Allocation = "
            f"{1 - reference} against Allocation = {reference}."
        )
        yield f"The effect was expressed as the {names} of {of}."
        over = (
            "age, income and the offset" if "offset" in options and not rate else "age and income"
        )
        method = "dividing the total" if rate else "averaging the model's predictions"
        method += f"{ANY}with everyone set to"
        yield f"Each {arm}'s {kind} was standardized over setting, season, {over}, by {method}{ANY}"
        if options.get("baseline", []) != []:
            yield f"The baseline (season {options['baseline']}) entered the model{ANY}"
        if options.get("estimand") == "cluster":
            size = "sum of sampling weights" if "sampling_weights" in options else "size"
            yield f"Effects are for the average cluster{ANY} cluster's {size} in their period{ANY}"
        elif self.estimand_name != "precision" and self.working == "independence":
            yield f"Effects are for the average observation{ANY}"
        else:
            yield f"Effects are precision-weighted averages over clusters{ANY}"
            yield f"They equal the effect on the average {ANY} varies with cluster size."
        if "sampling_weights" in options:
            pairs = ", and pairs their product" * (
                self.second_order or self.working != "independence"
            )
            yield (
                "In every model, observations had sampling weights (survey "
                f"weight){pairs}; these{ANY}"
            )
        yield "cluster_weights" in options and f"In every model, clusters had weights (quota){ANY}"

    def describe_model(self):
        options, tidy = self.options, self.fit.tidy()
        working = self.working.replace("ar1", "first-order autoregressive") + " working correlation"
        if self.classes and self.working != "independence":
            working = "fitted correlations as the working correlation"
        working += " with precision weights" * (self.estimand_name == "precision")
        order = "second-order " * self.second_order
        yield f"We used {order}generalized estimating equations ({ANY}), with {ANY} {working}."
        scales = (tidy.part == "scale").sum()
        variance = VARIANCES[self.family]
        if scales > 1 and self.family == "gaussian":
            variance = "a variance unrelated to the mean"
        yield f"The model had the {options.get('link', LINKS[self.family])} link and {variance}."
        yield (
            "The model of the mean had terms for treatment, setting, season (as categories), age "
            "and the cluster's mean of income."
        )
        canonical = {"binomial": "logit", "gaussian": "identity", "poisson": "log"}
        is_canonical = canonical.get(self.family) == options.get("link", LINKS[self.family])
        is_nonlinear = options.get("link", LINKS[self.family]) != "identity"
        is_default = (
            not options.keys() & {"working", "estimand"} and options.get("icc_method") != "reml"
        )
        is_reweighted = not is_canonical if self.estimand_name else is_default and is_nonlinear
        is_reweighted |= is_default and not is_canonical and not self.wedge
        if is_reweighted and self.family != "ordinal":
            yield f"The mean's equations did not weight the residuals by the variance{ANY}"
        yield "offset" in options and "The offset was 0.2 * dose."
        yield self.family == "ordinal" and f"The model was of proportional odds{ANY} 0 < 1 < 2."
        estimated = self.family == "negative_binomial" and "theta" not in options
        yield estimated and f"The variance was {ANY} estimated by the method of moments."
        yield "theta" in options and f"The variance was proportional to {ANY} theta fixed at 3."
        if scales > 1:
            column = LABELS[options.get("scale", options.get("icc"))[2:]]
            scale_subject = "The inverse of theta" if estimated else "The variance's scale"
            yield f"{scale_subject} was estimated by a model with a term for {column}."

    def describe_correlation(self):
        if not self.second_order:
            return
        options, rows = self.options, len(self.fit.icc())
        if self.classes:
            column = LABELS.get(self.levels[0], self.levels[0])
            assert rows == 1 + len(self.levels)
            classes = f"different {column}; same {column}" if rows == 2 else ANY
            yield f"An intraclass {ANY} for each class of pairs {ANY} ({classes})."
        elif rows > 1:
            yield f"The intraclass correlation (ICC) {ANY}, by a model with a term for setting."
        else:
            yield "One intraclass correlation (ICC) was estimated jointly with the mean."
        yield "icc_link" in options and "The ICC was modelled on the log scale."
        if options.get("icc_method", "corrected") == "corrected":
            yield f"The ICC's equations weighted every observation equally, {ANY}"
        elif (
            options.get("icc_method") == "reml" and options.get("family", "binomial") == "binomial"
        ):
            yield f"The ICC's equations weighted each cluster's pairs by their precision{ANY}"
        elif options["icc_method"] != "pairs":
            yield f"The ICC's equations {ANY} ({options['icc_method'].upper()}), which {ANY}"

    def describe_missing(self):
        data = self.data
        rows, missing_count = data["size"].sum(), data["size"][data.y.isna()].sum()
        yield (
            f"The outcome was missing in {missing_count:,} of {rows:,} observations "
            f"({missing_count / rows:.1%})."
        )
        later = (
            data[data.period != self.options["baseline"]]
            if self.options.get("baseline", []) != []
            else data
        )
        reference, shares = self.options.get("reference", 0), []
        for arm in (reference, 1 - reference):
            sizes = later["size"][later.treated == arm]
            count, total = sizes[later.y.isna()].sum(), sizes.sum()
            shares.append(f"{count:,} of {total:,} ({count / total:.1%}) with Allocation = {arm}")
        yield f"{ANY}, it was missing in {' and '.join(shares)}."
        if "time" in self.options and "person" not in self.options:
            visits = data.groupby("clinic").visit.nunique()
            yield (
                f"Of the {len(visits)} subjects, {(visits < 6).sum()} had no record at "
                f"some of the 6 times{ANY}"
            )
        yield (
            self.dropped
            and f"We left out {self.dropped:,} observations with a missing covariate{ANY}"
        )
        yield self.filled and f"Missing baseline values of age were replaced by {ANY}"

    def describe_estimator(self):
        options, fit = self.options, self.fit
        weighted, augmented = "missingness" in options, "outcome" in options
        assert (fit.weights.max() > 1) == weighted and (fit.outcome is not None) == augmented
        name, condition = {
            (False, False): ("", "any missing outcomes are missing completely at random"),
            (True, False): ("inverse-probability weighted", "and the missingness model is correct"),
            (False, True): ("augmented", "and the outcome model is correct"),
            (True, True): (
                "doubly robust",
                "the missingness model or the outcome model is correct",
            ),
        }[weighted, augmented]
        yield (
            f"The estimator was {name} ({ANY})."
            if name
            else f"The analysis was of complete cases{ANY}"
        )
        filled = ", with the covariates taken as filled" * self.filled
        icc_qualifier = "effect " * self.classes
        yield f"The {icc_qualifier}estimates are consistent if {ANY}{condition}{filled}."
        if weighted:
            joint = (fit.missingness.tidy().part == "icc").any()
            icc = f"; it{ANY} ICC{ANY}" * int(joint)
            yield f"Observed outcomes were weighted {ANY} logistic model with a term for age{icc}."
            method = "the inverse of its joint probability" if joint else "the product of their"
            yield self.second_order and f"A pair of outcomes was weighted by {method}{ANY}"
        if augmented:
            chosen = getattr(options["outcome"], "select", None)
            terms = "terms for treatment, age, setting, season (as categories) and the cluster's…"
            terms = f"{ANY}chosen stepwise by AIC" if chosen else terms
            has_icc = self.second_order and (fit.outcome.tidy().part == "icc").any()
            icc = f"; it{ANY} ICC{ANY}" if has_icc else ""
            yield f"The equations were augmented by an outcome model with {terms}{icc}."
            probability_text = (
                f"the {'sequences' if self.wedge else 'arms'}' observed shares of clusters"
            )
            if "p_treat" in options:
                first = options.get("reference", 0)
                probability_text = (
                    f"0.6 for Allocation = {first} and 0.4 for Allocation = {1 - first}"
                )
            yield f"The probabilities of assignment were taken as {probability_text}."

    def describe_inference(self):
        diagnostics, df = self.fit.diagnostics, self.effects.df
        refits = f", with {diagnostics.refits} refits" * bool(diagnostics.refits)
        yield (
            f"Standard errors came from the {COVARIANCES[diagnostics.cov]} estimator{ANY}{refits}."
        )
        if "strata" in self.options:
            yield f"The standard errors {ANY} within strata."
        chosen = ", though not for the choice of terms" * bool(
            getattr(self.options.get("outcome"), "select", None)
        )
        yield (
            self.modelled
            and f"The standard errors allowed for the estimation of every model{chosen}."
        )
        normal, ratios = np.isinf(df).all(), self.effects.effect.str.contains("ratio").any()
        source = " (adapted from Bell and McCaffrey, 2002)" * (diagnostics.cov == "auto")
        yield (
            f"Two-sided tests and 95% confidence intervals used the {'normal' if normal else 't'} "
            f"distribution{source}{', with ratios on the log scale' * int(ratios)}."
        )
        if not normal:
            ends = dict.fromkeys(f"{round(v, int(v < 30)):g}" for v in (df.min(), df.max()))
            yield f"The overall effects had {' to '.join(ends)} degrees of freedom."
        if self.second_order:
            levelled = self.classes or "icc_link" in self.options
            method = "combined the chi-square limits" if levelled else "inverted an F test"
            yield f"An ICC's interval {method if source else 'was formed on the log'}{ANY}"
