"""How often the randomization test rejects a true null, with 5 clusters against 5."""

import numpy as np
from common import main, show
from designs import ORDINARY

import gee2jax as gj


def size(trials=1000):
    """Mirror images tie, so the most that 252 allocations allow at 5% is 12/252, or 4.76%."""
    rejected = failed = 0
    for seed in range(trials):
        data = ORDINARY["10, binary"](np.random.default_rng([14, seed]))
        test = gj.gee2("y ~ arm", data, cluster="cluster").randomization_test()
        rejected, failed = rejected + (test.p_value <= 0.05), failed + test.failed
    share = rejected / trials
    figures = {
        "rejected at 5%": 100 * share,
        "its Monte Carlo error": 100 * np.sqrt(share * (1 - share) / trials),
        "failed refits": failed,
    }
    show(f"No effect, {trials} trials", {"10, binary": figures}, 2)


if __name__ == "__main__":
    main(__doc__, size=size)
