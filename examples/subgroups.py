"""Do subgroups' intervals and the interaction test hold their level, with 20 unequal clusters?"""

import numpy as np
import pandas as pd
from common import main, show

import gee2jax as gj

SIZES = np.geomspace(10, 120, 20).round().astype(int)
CLUSTER = np.repeat(np.arange(20), SIZES)
EFFECTS = {"gaussian": 0.3, "binomial": 0.1}
"""The true difference, which is the same in every subgroup."""


def trial(random, family, of_clusters):
    """Ten clusters an arm, with an ICC near 0.05. Two subgroups of clusters, or three of people."""
    place = random.permutation(20)[CLUSTER]
    arm = place % 2
    group = place // 10 if of_clusters else random.integers(0, 3, len(CLUSTER))
    mean = 0.25 + 0.1 * group + EFFECTS[family] * arm
    if family == "binomial":
        y = random.binomial(1, mean + random.uniform(-0.18, 0.18, 20)[CLUSTER])
    else:
        y = mean + 0.23 * random.normal(size=20)[CLUSTER] + random.normal(size=len(CLUSTER))
    return pd.DataFrame({"y": y, "arm": arm, "group": group, "cluster": CLUSTER})


def level(trials=1000):
    found = {}
    for family, effect in EFFECTS.items():
        for of_clusters in (False, True):
            random, rows = np.random.default_rng(0), []
            options = {"cluster": "cluster", "family": family, "treatment": "arm"}
            for _ in range(trials):
                fit = gj.gee("y ~ arm * C(group)", trial(random, family, of_clusters), **options)
                rows.append(fit.effects(by="group").query("effect == 'difference'"))
            table = pd.concat(rows)
            found[family, "clusters" if of_clusters else "people"] = {
                "coverage": ((table.conf_low < effect) & (effect < table.conf_high)).mean(),
                "interaction p < 0.05": (table.p_interaction < 0.05).mean(),
            }
    show(f"Subgroups of people and of clusters, {trials:,} trials", pd.DataFrame(found).T, 3)


if __name__ == "__main__":
    main(__doc__, level=level)
