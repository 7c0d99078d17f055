"""Real data that come with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["achievement_awards"]


def achievement_awards() -> pd.DataFrame:
    """The Achievement Awards trial's 2001 cohort: 3,821 pupils in 39 Israeli high schools.

    Schools were randomized, in matched pairs, to offer cash for passing the matriculation exam.

    | column | meaning |
    |---|---|
    | `school`, `pair` | the school, and its pair (one is a triple) |
    | `trt` | 1 if the school offered awards |
    | `arab`, `religious` | the kind of school; both 0 for a secular Jewish one |
    | `girl`, `siblings`, `immigrant`, `father_ed`, `mother_ed` | the pupil's background |
    | `lagscore` | the pupil's earlier exam score |
    | `bagrut` | 1 if the pupil matriculated |
    | `awarded` | exam units awarded |

    Collected by Joshua Angrist and Victor Lavy (2009), "The effects of high stakes high school
    achievement awards: evidence from a randomized trial", American Economic Review 99, 1384-1414,
    doi:10.1257/aer.99.4.1384. Taken from `AchievementAwardsRCT` in James Pustejovsky's R package
    clubSandwich 0.5.8, with the 2001 rows kept, and columns selected, renamed and coded as numbers.
    That package is under the GPL, version 3, and so is this data file, unlike gee2jax's code: the
    licence is beside it, in `achievement_awards.LICENSE`.

    Returns:
        A new DataFrame with a row for each pupil, and the columns above.

    Examples:
        >>> awards = gj.datasets.achievement_awards()
        >>> len(awards), awards.school.nunique()
        (3821, 39)
    """
    with (files(__name__) / "achievement_awards.csv").open() as file:
        return pd.read_csv(file)
