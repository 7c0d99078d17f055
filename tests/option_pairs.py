"""The options of `gee2` and `gee`, those that do not go together, and calls that hold every pair.

A call is a mapping from each option to the name of one of its values. One call sets many options,
so a few calls hold all the pairs.
"""

import random
from itertools import combinations

import gee2jax as gj

DEFAULT = "default"


def index_by_name(*values):
    return {str(value): value for value in values}


COMMON_OPTIONS = {
    "cluster": {"nested": ["region", "number"]},
    "family": index_by_name("gaussian", "poisson", "negative_binomial", "gamma", "ordinal"),
    "link": {"other": None},  # which one depends on the family
    "offset": index_by_name("0.2 * u"),
    "working": index_by_name("independence", "exchangeable", "ar1", "unstructured"),
    "missingness": {"plain": "~ x", "with icc": gj.Model("~ x", icc="~ 1")},
    "outcome": {
        "plain": "~ treated + x + rural",
        "exchangeable": gj.Model("~ treated + x + rural", working="exchangeable"),
        "selected": gj.Model("~ treated + x + rural", select="backward"),
    },
    "treatment": {"parallel": "treated", "wedge": "treated"},
    "reference": index_by_name(1),
    "p_treat": index_by_name(0.4),
    "solver": {"chains": {"target": gj.Stochastic(chains=2, steps=4)}},
    "cov": index_by_name("robust", "md", "jackknife", "bootstrap"),
    "bread": index_by_name("observed"),
    "drop_incomplete": index_by_name(True),
    "fill_covariates": index_by_name(True),
    "devices": index_by_name(2),
    "period": index_by_name("period"),
    "sampling_weights": index_by_name("sampled"),
    "cluster_weights": index_by_name("copies"),
    "estimand": index_by_name("participant", "cluster", "precision"),
    "theta": index_by_name(3.0),
    "trials": index_by_name("n"),
    "strata": index_by_name("stratum"),
    "person": index_by_name("person"),
    "baseline": index_by_name(0),
}
OPTIONS = {
    "gee": COMMON_OPTIONS | {"time": index_by_name("visit")},
    "gee2": COMMON_OPTIONS
    | {
        "icc": index_by_name("~ rural", "~ same(period)", "~ same(treated)"),
        "scale": index_by_name("~ rural", "~ region"),
        "icc_method": index_by_name("maee", "reml", "pairs"),
        "icc_link": index_by_name("log"),
    },
}

ANY, SERIAL = None, ("ar1", "unstructured")
NOT_BINOMIAL = tuple(COMMON_OPTIONS["family"])
WITH_CLASSES = (
    {"icc": ("~ same(period)", "~ same(treated)")},
    {"icc_link": ANY},
    {"trials": ANY},
    {"period": ANY, "icc": (DEFAULT,)},
)
PRECISION_WEIGHTED = {"working": (DEFAULT,), "treatment": (DEFAULT, "parallel")}
NOT_FOR_REML = (
    {"family": (DEFAULT,)},
    {"family": ("negative_binomial",), "theta": (DEFAULT,)},
    {"missingness": ANY},
    {"outcome": ANY},
    {"sampling_weights": ANY},
    {"cluster_weights": ANY},
    {"estimand": ANY},
    {"working": ("independence",)},
    PRECISION_WEIGHTED | {"family": ("poisson", "gamma", "negative_binomial")},
    PRECISION_WEIGHTED | {"link": ANY},
)
REFUSED_BY_BOTH = [
    {"theta": ANY, "family": (DEFAULT, "gaussian", "poisson", "gamma", "ordinal")},
    {"trials": ANY, "family": NOT_BINOMIAL},
    {"trials": ANY, "working": SERIAL},
    {"trials": ANY, "missingness": ANY},
    {"trials": ANY, "outcome": ("selected",)},
    {"trials": ANY, "solver": ANY},
    {"trials": ANY, "person": ANY},
    {"cov": ("bootstrap",), "strata": ANY, "treatment": ("parallel", "wedge")},
    {"estimand": ANY, "working": ("exchangeable", *SERIAL)},
    {"outcome": ANY, "treatment": (DEFAULT,)},
    {"p_treat": ANY, "treatment": (DEFAULT,)},
]
REFUSED = {
    "gee": [
        *REFUSED_BY_BOTH,
        {"family": ("ordinal",), "working": ("exchangeable", *SERIAL)},
        {"family": ("ordinal",), "outcome": ("exchangeable",)},
        {"working": SERIAL, "time": (DEFAULT,)},
        {"working": SERIAL, "solver": ANY},
        {"missingness": ("with icc",)},
        {"family": ("ordinal",), "estimand": ("precision",)},
    ],
    "gee2": [
        *REFUSED_BY_BOTH,
        {"family": ("ordinal",)},
        {"working": SERIAL},
        {"scale": ANY, "family": (DEFAULT,)},
        {"outcome": ANY, "icc": ("~ same(treated)",), "treatment": ("wedge",)},
        *({"icc_method": ("reml",)} | a | b for a in WITH_CLASSES for b in NOT_FOR_REML),
        {"icc_method": ("reml",), "icc_link": ANY, "icc": ("~ rural",)} | PRECISION_WEIGHTED,
    ],
}
"""Each entry gives, for some options, the values that are refused together."""

MEANINGLESS = [
    {"link": ANY, "family": ("ordinal", "negative_binomial")},  # each has one link
    {"p_treat": ANY, "treatment": ("wedge",)},  # a wedge's clusters are in no one arm
    {"baseline": ANY, "treatment": ("wedge",), "reference": ANY},  # all would start treated
    *({option: ANY, "treatment": (DEFAULT,)} for option in ("period", "strata")),
    *({option: ANY, "period": (DEFAULT,)} for option in ("person", "baseline")),
    {"icc": ("~ same(treated)",), "treatment": (DEFAULT, "parallel")},
]
SLOW = [
    ("cov", "jackknife"),
    ("cov", "bootstrap"),
    ("outcome", "selected"),
    ("outcome", "exchangeable"),
]
"""Values that are left to the run of every pair of values."""


def matches_rule(call, rule):
    return all(
        option in call and (call[option] != DEFAULT if values is ANY else call[option] in values)
        for option, values in rule.items()
    )


def complete_call(entry_point, call, rules):
    """The call with every other option too, at its default if no rule forbids that; or None."""
    if any(matches_rule(call, rule) for rule in rules):
        return None
    for option in ("family", "treatment", "time", "theta", "period"):  # others may need these
        if option in OPTIONS[entry_point] and option not in call:
            values = (DEFAULT, *OPTIONS[entry_point][option])
            candidates = (
                complete_call(entry_point, call | {option: value}, rules) for value in values
            )
            return next(filter(None, candidates), None)
    return dict.fromkeys(OPTIONS[entry_point], DEFAULT) | call


def generate_refused_calls(entry_point):
    """Each rule with a call that breaks it, and if possible no other."""
    for rule in REFUSED[entry_point]:
        call = {o: next(iter(values or OPTIONS[entry_point][o])) for o, values in rule.items()}
        other_rules = [
            other_rule for other_rule in REFUSED[entry_point] if not matches_rule(call, other_rule)
        ]
        yield (
            rule,
            complete_call(entry_point, call, other_rules + MEANINGLESS)
            or complete_call(entry_point, call, []),
        )


def generate_covering_calls(entry_point, seed, by_value):
    """Calls that hold every pair of options that may go together, or every pair of their values."""
    rules, draw = REFUSED[entry_point] + MEANINGLESS, random.Random(seed)
    settings = [
        (option, value) for option, values in OPTIONS[entry_point].items() for value in values
    ]
    settings = [candidate for candidate in settings if by_value or candidate not in SLOW]
    pairs = [dict(pair) for pair in combinations(settings, 2) if pair[0][0] != pair[1][0]]
    left, calls = [pair for pair in pairs if complete_call(entry_point, pair, rules)], []
    while left:
        draw.shuffle(left)
        call = {}
        for pair in left:
            agrees = all(call.get(option, value) == value for option, value in pair.items())
            if (
                agrees
                and pair.keys() - call.keys()
                and complete_call(entry_point, call | pair, rules)
            ):
                call |= pair
        calls.append(call := complete_call(entry_point, call, rules))
        left = [
            p for p in left if not matches_rule(call, {o: (p[o],) if by_value else ANY for o in p})
        ]
    return calls
