"""A real trial; then a simulated one with missing outcomes, beside its truth."""

import numpy as np
import pandas as pd
from common import RIGHT, gee2, show

import gee2jax as gj

pupils = gj.datasets.achievement_awards()
baseline = "~ trt + girl + lagscore + father_ed + mother_ed"
awards = gj.gee2(
    "bagrut ~ trt", pupils, cluster="school", icc="~ trt", outcome=baseline, treatment="trt"
)
print("The Achievement Awards trial (Angrist and Lavy, 2009)\n")
print(awards.summary())

trial = gj.simulate.parzen_trial(clusters=20_000, sizes=(20, 40), seed=0)
fits = {
    "complete case": gee2(trial),
    "IPW": gee2(trial, missingness=RIGHT),
    "DR": gee2(trial, missingness=RIGHT, outcome=RIGHT),
}
table = {"truth": gj.simulate.parzen_truth().map("{:.4f}".format)}
for name, fit in fits.items():
    errors = np.sqrt(np.diag(fit.vcov()))
    cells = [f"{value:.4f} ({error:.4f})" for value, error in zip(fit.params, errors, strict=True)]
    table[name] = pd.Series(cells, fit.params.index)
title = f"A simulated trial of {len(trial):,} people, {trial.y.isna().mean():.0%} of them missing"
show(f"{title}: estimate (standard error)", table)
