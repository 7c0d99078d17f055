"""Use from R: what reticulate would lose on the way to Python, or on the way back."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

MISSING_INTEGER = -(2**31)
"""How R stores an integer's NA. reticulate hands it over as it is."""
_NULLABLE_OPTION = "reticulate.pandas_use_nullable_dtypes"
_session: Any = None
"""An instance of reticulate's interface class, which evaluates the R code that indexes it."""


def register_conversions() -> None:
    """If Python runs inside R, run `reticulate.R` there.

    This cannot be done in Python. By the time that a value arrives here, a formula is an opaque
    pointer, and a logical NA has become False.
    """
    global _session
    # reticulate's instance, `__main__.r`, is lost once a script assigns to `r`. Its class stays.
    for candidate in object.__subclasses__() if is_inside_r() else ():
        if getattr(vars(candidate).get("__getitem__"), "__module__", None) == "rpytools.call":
            _session, code = candidate(), Path(__file__).with_suffix(".R").read_text("utf-8")
            _session[f"local({{{code}NULL}}, envir = new.env(parent = baseenv()))"]
            return


def is_inside_r() -> bool:
    """Whether reticulate has loaded its built-in module into this interpreter."""
    return "rpycall" in sys.modules


def check_logical_column(series: pd.Series) -> list[str]:
    """A warning if this may be a logical column of R's whose NAs were turned into False."""
    if not is_inside_r() or series.dtype != np.bool_:
        return []
    if _session is not None and _session[f"isTRUE(getOption('{_NULLABLE_OPTION}'))"]:
        return []
    return [
        f"{series.name!r} is logical, and R's option {_NULLABLE_OPTION} is off, so any NA in it "
        "has become FALSE. Set that option to TRUE, or convert the column with as.integer()."
    ]
