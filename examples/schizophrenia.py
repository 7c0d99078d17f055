"""The NIMH schizophrenia study (Gibbons and Hedeker, 1994), unweighted and weighted for dropout.

Ours are beside the figures of the lecture "Weighted GEEs for Longitudinal Data with Dropouts".
The lecture states neither its working correlation nor its dropout model; those below came closest
of the many that we tried. A simpler dropout model shows how much that choice matters.

PATH is a CSV file with the columns id, drug, week and imps79, for the 413 patients with monotone
dropout over weeks 0, 1, 3 and 6. The R package mixor has the study's data.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import show

import gee2jax as gj

MODEL = "imps79 ~ sqrtweek * drug"
OPTIONS = {"cluster": "id", "time": "week", "family": "gaussian", "cov": "robust"}
# A logistic regression for each visit, on the drug and on up to two earlier scores.
BY_VISIT = (
    "~ C(week) * (drug + lag(imps79))"
    " + I((week == 3) * lag(imps79, 2)) + I((week == 6) * lag(imps79, 2))"
)
LECTURE = {
    "unweighted": ([5.3617, -0.3762, 0.0483, -0.6595], [0.0904, 0.0856, 0.1050, 0.0980]),
    "weighted": ([5.3865, -0.2807, -0.1408, -0.7700], [0.1965, 0.1055, 0.2162, 0.1261]),
}


def tables(path):
    data = pd.read_csv(path).query("week in (0, 1, 3, 6)").assign(sqrtweek=lambda d: d.week**0.5)
    options = OPTIONS | {"working": "unstructured"}
    fits = {"unweighted": gj.gee(MODEL, data, **options)}
    for name, dropout in (("weighted", BY_VISIT), ("weighted, simpler", "~ drug + lag(imps79)")):
        fits[name] = gj.dropout_gee(MODEL, data, dropout=dropout, weights="subject", **options)
    for name, fit in fits.items():
        estimates, errors = LECTURE[name.partition(",")[0]]
        ours = fit.tidy().set_index("term")[["estimate", "std_error"]]
        yield name, ours.assign(their_estimate=estimates, their_std_error=errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, metavar="PATH")
    if not (path := parser.parse_args().path).is_file():
        parser.error(f"no file {path}")
    for title, table in tables(path):
        show(title, table)
