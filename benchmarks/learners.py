"""What learned nuisance models cost."""

import sys
from functools import partial
from pathlib import Path
from runpy import run_path

from timing import race, show

import gee2jax as gj

EXAMPLES = Path(__file__).parents[1] / "examples"


def learners():
    """A warm doubly robust fit of 5,000 rows, with linear models and with two networks."""
    sys.path.append(str(EXAMPLES))  # for the example's own imports
    data = run_path(str(EXAMPLES / "learners.py"))["trial"]("bowl", 0, clusters=50, size=100)
    trial = gj.Trial(data, cluster="cluster", treatment="arm")

    def fit(learner):
        model = gj.Model("~ arm + x1 + x2", learner=learner)
        options = {"family": "gaussian", "icc": "~ arm", "missingness": model, "outcome": model}
        return gj.gee2("y ~ arm", trial, **options).tidy()

    seconds = race({"linear": partial(fit, None), "network": partial(fit, gj.Network())})
    show("Learned models, 5,000 rows", {"seconds": seconds, "ratio": seconds / seconds["linear"]})


if __name__ == "__main__":
    learners()
