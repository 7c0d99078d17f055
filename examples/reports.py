"""Three real trials, each from its file to a complete report, written to ./reports.

None of the files may be redistributed here. Give the path of any that you have:

  --sanitation  BD-SAN-FINAL.dta (Guiteras, Levinsohn and Mobarak, 2015), from
                https://doi.org/10.7910/DVN/GJDUTV
  --ppact       ppact.csv: the PPACT chronic pain trial, as in the R package MRStdCRT, with a row
                for each patient, and the columns cluster, trt, pegs_base, pegs, pain_count, female
  --hhn         hhn.csv: the Heart Health Now stepped wedge, from
                https://github.com/XueqiWang/SW-CRT_tutorial, with a row for each practice and
                quarter, and the columns site, cohort, period, trt, events, trials
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import gee2jax as gj


def report_sanitation(path):
    """The clusters are the villages that were randomized. The papers take neighbourhoods."""
    data = pd.read_stata(path, convert_categoricals=False).query("treat_cat_1 in [0, 3]")
    covariates = {"cen_hh_s_age": "age of head", "cen_hh_s_femD": "female head"}
    covariates |= {"cen_h_i_mealsD": "proper meals", "vil_share_landless": "share landless"}
    labels = covariates | {"r4_hyg_own": "ownership of a hygienic latrine"}
    arms = {0: "Control", 3: "Supply only"}
    trial = gj.Trial(data, cluster="vid", treatment="treat_cat_1", labels=labels, arms=arms)
    model = f"~ C(treat_cat_1) * ({' + '.join(covariates)})"
    robust = {"missingness": model, "outcome": model, "fill_covariates": True}
    mean, icc = "r4_hyg_own ~ C(treat_cat_1)", "~ C(treat_cat_1)"
    primary = gj.gee2(mean, trial, icc=icc, **robust)
    checks = {"Complete cases": gj.gee2(mean, trial, icc=icc)}
    words = {"clusters": "villages", "people": "households", "better": "higher"}
    return gj.report(trial, primary, list(covariates), sensitivity=checks, **words)


def report_ppact(path):
    """The file has neither missing outcomes nor adherence, so both are simulated."""
    draws = np.random.default_rng(1).random((2, len(data := pd.read_csv(path))))
    data["pegs"] = data.pegs.mask(draws[0] < 0.02 * data.pegs_base + 0.03 * data.trt)
    data["attended"] = (draws[1] < 0.8) & (data.trt == 1)
    data["sex"] = data.female.map({0: "Men", 1: "Women"})
    data["response"] = (1.0 * (data.pegs <= 0.7 * data.pegs_base)).where(data.pegs.notna())
    data["severe"] = (1.0 * (data.pegs >= 7)).where(data.pegs.notna())
    labels = {"pegs": "PEGS score", "pegs_base": "baseline PEGS score", "sex": "sex"}
    labels |= {"response": "30% improvement", "severe": "severe pain", "attended": "attendance"}
    arms = {0: "Usual care", 1: "Behavioural therapy"}
    trial = gj.Trial(data, cluster="cluster", treatment="trt", labels=labels, arms=arms)
    robust = dict.fromkeys(["missingness", "outcome"], "~ trt * (pegs_base + sex)")
    primary = gj.gee2("pegs ~ trt + pegs_base", trial, family="gaussian", **robust)
    secondary = [gj.gee2(f"{y} ~ trt + pegs_base", trial, **robust) for y in ("response", "severe")]
    secondary += [gj.gee2("pegs ~ trt * sex + pegs_base", trial, family="gaussian", **robust)]
    adherent = trial.with_data(data[data.attended | (data.trt == 0)])
    checks = {"Per protocol": gj.gee2(primary.formula, adherent, family="gaussian", **robust)}
    checks["Tipping point"] = primary.sensitivity({1: np.linspace(0, 4, 9)})
    better = {"PEGS score": "lower", "30% improvement": "higher", "Severe pain": "lower"}
    words = {"title": "PPACT", "clusters": "providers", "people": "patients", "better": better}
    plan = {"secondary": secondary, "sensitivity": checks}
    return gj.report(trial, primary, ["sex", "pegs_base"], **plan, **words)


def report_hhn(path):
    """A stepped wedge whose rows count a practice's patients in a quarter."""
    data = pd.read_csv(path)
    data["start"] = data.cohort.map({1: 2, 2: 3, 3: 4, 4: 4, 5: 5, 6: 6})
    labels = {"events": "screening for smoking", "period": "quarter"}
    design = {"cluster": "site", "treatment": "trt", "period": "period", "sequence": "start"}
    trial = gj.Trial(data, **design, labels=labels, arms={0: "Usual care", 1: "Practice support"})
    model = {"trials": "trials", "icc": "~ gap(period)", "icc_link": "log"}
    primary = gj.gee2("events ~ C(period) + trt", trial, **model)
    by_time = gj.gee2("events ~ C(period) + C(exposure_time())", trial, **model)
    early = gj.gee2(primary.formula, trial.with_data(data[data.period <= 6]), **model)
    checks = {"By time on treatment": by_time, "Rollout only": early}
    words = {"clusters": "practices", "people": "patient records", "better": "higher"}
    words["title"] = "Heart Health Now"
    return gj.report(trial, primary, ["events"], sensitivity=checks, **words)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    trials = {"sanitation": report_sanitation, "ppact": report_ppact, "hhn": report_hhn}
    for name in trials:
        parser.add_argument(f"--{name}", type=Path, metavar="FILE")
    if not (paths := {name: path for name, path in vars(parser.parse_args()).items() if path}):
        parser.error("give the path of at least one file")
    for path in (path for path in paths.values() if not path.is_file()):
        parser.error(f"no file {path}")
    for name, path in paths.items():
        report = trials[name](path)
        for ending in ("docx", "tex", "html", "md"):
            print(report.save(f"reports/{name}.{ending}").resolve())
