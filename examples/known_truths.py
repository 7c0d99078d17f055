"""Bias, coverage and power in designs with a known truth, under every estimator that accepts them.

`truths.py` defines the designs. IPW and DR see an outcome with gaps, and the others see all of it.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
from common import show
from truths import DESIGNS, with_gaps

import gee2jax as gj

MISSINGNESS, OUTCOME = {"missingness": "~ arm + x"}, {"outcome": "~ {formula} + x"}
ESTIMATORS = {
    "gee2": (gj.gee2, {}),
    "exchangeable": (gj.gee2, {"working": "exchangeable", "icc_method": "pairs"}),
    "maee": (gj.gee2, {"icc_method": "maee"}),
    "reml": (gj.gee2, {"icc_method": "reml"}),
    "gee": (gj.gee, {}),
    "participant": (gj.gee, {"estimand": "participant"}),
    "cluster": (gj.gee, {"estimand": "cluster"}),
    "augmented": (gj.gee2, OUTCOME),
    "ipw": (gj.gee2, MISSINGNESS),
    "dr": (gj.gee2, MISSINGNESS | OUTCOME),
    "dr-gee": (gj.gee, MISSINGNESS | OUTCOME),
}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
FIGURES = ["truth", "bias", "bias_mc", "coverage", "power", "failures"]


def analysed(design, estimator, data):
    """The design's quantities, with their default intervals."""
    function, own = ESTIMATORS[estimator]
    options = design.options | {k: v.format(formula=design.formula) for k, v in own.items()}
    if function is gj.gee2:
        options |= design.icc_options or {}
    formula = f"{'y_seen' if 'missingness' in own else 'y'} ~ {design.formula}"
    fit = function(formula, data, cluster="cluster", treatment="arm", **options)
    found = fit.effects().set_index("effect")[COLUMNS].drop("mean")
    if function is gj.gee2 and any("ICC" in quantity for quantity in design.truth):
        iccs = fit.icc().rename(columns={"icc": "estimate"})[COLUMNS].iloc[[0, -1]]
        found = pd.concat([found, iccs.set_axis(["ICC", "last ICC"])])
    if "log ratio" in design.truth:
        found.loc["log ratio"] = np.log(found.loc["ratio"]) * [1, np.nan, 1, 1]
    return found


def exactly(design, data):
    return pd.DataFrame([design.exact(data)], ["difference"], ["estimate", "conf_low", "conf_high"])


def trial(design, seed):
    random = np.random.default_rng(seed)
    return with_gaps(design.draw(random), random)


def simulated(name, estimators, trials):
    """The figures of the estimators that accept a design, and the others' reasons to refuse it."""
    design, fits, refusals = DESIGNS[name], {}, {}
    for estimator in estimators:
        fit = partial(analysed, design, estimator)
        try:
            fit(trial(design, 0))
        except gj.DataError as error:
            refusals[estimator] = str(error)
            continue
        except gj.ConvergenceError:
            pass  # such trials are counted as failures
        fits[estimator] = fit
    if not fits:
        return pd.DataFrame(columns=FIGURES), refusals
    truth = design.truth
    if all(ESTIMATORS[each][0] is gj.gee for each in fits):
        truth = {k: v for k, v in truth.items() if "ICC" not in k}
    if design.exact is not None:
        fits["t test"] = partial(exactly, design)
    seed = zlib.crc32(name.encode())
    found = gj.simulate.study(partial(trial, design), fits, truth, trials=trials, seed=seed)
    return found[FIGURES], refusals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)} (default: all)")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"no such design: {', '.join(unknown)}")
    warnings.simplefilter("ignore", gj.Gee2Warning)
    warnings.filterwarnings("ignore", "Precision loss")  # the t test, on an arm of equal means
    for name in arguments.designs or DESIGNS:
        found, refusals = simulated(name, arguments.estimators, arguments.trials)
        title = f"{name}, {arguments.trials:,} trials"
        if plan := DESIGNS[name].plan:
            title += f"; design.power gives {gj.design.power(**plan):.3f}"
        show(title, found)
        for estimator, reason in refusals.items():
            print(f"{estimator} is refused: {reason}")


if __name__ == "__main__":
    main()
