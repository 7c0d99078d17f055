"""What the simulation examples share: their command line, the papers' models, and printing."""

import argparse
import warnings

import pandas as pd

import gee2jax as gj

RIGHT = gj.Model("~ arm * (x1 + x2 + x3 + z)", icc="~ arm * z")
WRONG = gj.Model("~ arm + x1 + x2 + x3 + z", icc="~ arm + z")
PAPERS = {"working": "exchangeable", "icc_method": "pairs"}
"""The estimator of the papers and of geepack."""


def gee2(data, **options):
    return gj.gee2("y ~ arm", data, cluster="cluster", icc="~ arm", treatment="arm", **options)


def show(title, table, digits=4):
    print(f"\n{title}\n{pd.DataFrame(table).round(digits).to_string()}", flush=True)


def main(description, **parts):
    """Run the parts that the command line names. Each takes a number of trials."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--trials", type=int, help="default: as many as the manual reports")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", gj.Gee2Warning)
    for name in arguments.parts or parts:
        parts[name](*[arguments.trials] if arguments.trials else [])
