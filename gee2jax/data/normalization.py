"""Normalizes labels and ids, so that values compare equal however they were typed or stored."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, format_value

# What prints as nothing without being a format or control character: fillers, colour codes.
_INVISIBLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]|\x1b\\[[0-9;]*m"
)
_LOOK_ALIKES = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"")
_CYRILLIC_AS_LATIN = str.maketrans("авекмнорстух", "abekmhopctyx")
# HTML, Markdown's bold, and a control character as Excel writes it.
_MARKUP = re.compile(
    r"</?(?:[biup]|br|em|strong|span) ?/?>|&nbsp;|^\*\*(?=\w)|(?<=\w)\*\*$|_x00[01][0-9A-F]_"
)
_INSIGNIFICANT_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # between digits, a space parts two numbers
_PLAIN_ID = re.compile(r"[A-Za-z](?:[A-Za-z0-9-]|_(?!x))*|[1-9][0-9]*")
"""The usual id, of which only the case can differ between two spellings."""
_INTEGER = re.compile(r"\+?(-?)0*(\d+)(?:\.0*)?")
_PADDED_INTEGER_LINE = re.compile(r"\n *(?=[0+-]|\d+\.)" + _INTEGER.pattern + " *(?=\n)")
"""A line with a whole number that `compute_identity_key` may rewrite."""


def strip_invisible(text: str) -> str:
    """Text as it prints: without characters of no width, and with one plain space for any gap."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text
    stripped = _INVISIBLE.sub("", text)
    printable = "".join(
        c for c in stripped if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf")
    )
    return unicodedata.normalize("NFC", re.sub(r"\s+", " ", printable))


def _decode_text(value: Any) -> str:
    """SAS files give their text as bytes."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def is_blank(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not (strip_invisible(value) if isinstance(value, str) else value).strip()
    return isinstance(value, float) and value != value


def fold_text(value: Any) -> str:
    """A label without its letter case, surrounding spaces and typographic variants."""
    text = strip_invisible(_decode_text(value)).strip().casefold()
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


def compute_identity_key(value: Any) -> str:
    """Text that is the same for 7, 7.0, '7' and '007', and for a date of any type."""
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, Real | Decimal | np.bool_):
        number: Any = value
        return str(int(number)) if abs(number) < np.inf and number % 1 == 0 else str(float(number))
    text = strip_invisible(_decode_text(value)).strip()
    return "".join(match.groups()) if (match := _INTEGER.fullmatch(text)) else text


def compute_similarity_key(value: Any) -> str:
    """Text that is the same for values which a reader would take for one another."""
    if type(value) is str and _PLAIN_ID.fullmatch(value):
        return value.lower()
    text = compute_identity_key(value)
    text = fold_text(unicodedata.normalize("NFKC", _MARKUP.sub("", text)))
    return _INSIGNIFICANT_SPACE.sub(
        "", text if text.isascii() else text.translate(_CYRILLIC_AS_LATIN)
    )


def is_plain_text(values: Sequence[Any]) -> bool:
    """Whether all values are printable, non-blank ASCII that `strip_invisible` keeps."""
    if set(map(type, values)) != {str}:
        return False
    text = f"|{'|'.join(values)}|"
    return text.isascii() and text.isprintable() and not any(s in text for s in ("  ", "||", "| |"))


def compute_coarse_keys(values: Sequence[Any]) -> set[str]:
    """Each value's `compute_similarity_key` without its spaces, computed for all values at once.

    The set is empty unless the values are plain text without markup.
    """
    if not is_plain_text(values):
        return set()
    text = "\n".join(["", *values, ""])
    if any(marker in text for marker in ("<", "&", "*", "_x")):
        return set()
    text = _PADDED_INTEGER_LINE.sub(lambda match: "\n" + "".join(match.groups()), text)
    return set(text[1:-1].lower().replace(" ", "").split("\n"))


def resolve_value(values: Iterable[Any], name: Any) -> Any:
    """The one of `values` that equals `name` or has the same text in R, or else `name`.

    The names of an R list and the levels of an R factor are always text: `list("1" = "Treated")`
    names the number 1, and `reference = 1` the level "1".
    """
    return _ValueResolver(values).resolve(name)


def resolve_keys(values: Iterable[Any], mapping: Mapping[Any, Any], role: str) -> dict[Any, Any]:
    """The mapping, with each key that names one of `values` replaced by that value."""
    resolver, keys = _ValueResolver(values), dict[Any, Any]()
    for key in mapping:
        if (first_key := keys.setdefault(resolver.resolve(key), key)) is not key:
            raise DataError(
                f"{role}: {format_value(first_key)} and {format_value(key)} name the same value. "
                "Leave one out."
            )
    return {value: mapping[key] for value, key in keys.items()}


def resolve_values(values: Iterable[Any], names: Iterable[Any]) -> list[Any]:
    """`resolve_value` of each of `names`."""
    return list(map(_ValueResolver(values).resolve, names))


class _ValueResolver:
    def __init__(self, values: Iterable[Any]) -> None:
        self._values = {value: value for value in values}
        self._values_by_text: dict[str | None, list[Any]] | None = None

    def resolve(self, name: Any) -> Any:
        if (text := _format_as_r(name)) is None or name in self._values:
            return name
        if self._values_by_text is None:
            self._values_by_text = {}
            for value in self._values:
                self._values_by_text.setdefault(_format_as_r(value), []).append(value)
        matches = self._values_by_text.get(text, [])
        return matches[0] if len(matches) == 1 else name


def _format_as_r(value: Any) -> str | None:
    """`value` as R formats it, or None if it is not a scalar."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix("+00:00").removesuffix(" 00:00:00")
    if isinstance(value, str):  # R writes 100000 as 1e+05
        digits, _, power = value.partition("e+")
        return _format_as_r(float(value)) if digits.isdecimal() and power.isdecimal() else value
    return None
