"""What gee2jax raises and warns, and the phrases that its messages share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any


class Gee2Error(Exception):
    """The base of every error that gee2jax raises on purpose."""


class DataError(Gee2Error, ValueError):
    """The data or the options cannot give a trustworthy answer."""


class ConvergenceError(Gee2Error):
    """The solver found no root of the estimating equations."""


class Gee2Warning(UserWarning):
    """The result stands, but needs a second look before it is reported."""


def format_value(value: Any) -> str:
    """A value as a message quotes it, without NumPy's type wrapper."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(format_value, value)) + ")"
    return repr(value.item() if hasattr(value, "item") else value)


def format_count(count: float, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def suggest_name(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name closest to a misspelt one, or lists them."""
    names = {str(choice).casefold(): choice for choice in valid}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {format_value(names[close[0]])}?"
    choices = [format_value(choice) for choice in names.values()]
    return f"Choose from {', '.join(choices[:12])}{', ...' if len(choices) > 12 else '.'}"


def check_choice(option: str, value: object, valid: Iterable[str]) -> None:
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        description = repr(value)
        if not isinstance(value, str) and len(description) > 60:  # such as R's gaussian()
            description = "an object in place of a name"
        raise DataError(f"{option}: {description} is not an option. {suggest_name(value, valid)}")


def check_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise DataError(f"{option}: give True or False, not {value!r}.")


def is_integer_valued(value: Any) -> bool:
    """Whether it is an integer, or a float that holds one exactly, as R's numbers do."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or (float(value).is_integer() and abs(float(value)) <= 2**53)


def check_count(option: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """The count as an `int`. Use this result, since the caller may have given 999.0."""
    if not is_integer_valued(value) or int(value) < minimum:
        raise DataError(f"{option}: give a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise DataError(f"{option}: {int(value):,} is past the limit. Give at most {maximum:,}.")
    return int(value)


def check_between(option: str, value: Any, low: float, high: float) -> None:
    """Require a number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise DataError(f"{option}: give a number above {low:g} and below {high:g}, not {value!r}.")


_is_suppressed = ContextVar("quiet", default=False)


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Issue no `Gee2Warning` within this block, in this thread alone.

    `warnings.catch_warnings` changes the whole process, and overlapping uses never undo it.
    """
    token = _is_suppressed.set(True)
    try:
        yield
    finally:
        _is_suppressed.reset(token)


def warn(messages: Iterable[str]) -> None:
    """Issue each note as a `Gee2Warning` that points at the caller's own line."""
    if _is_suppressed.get():
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, Gee2Warning, stacklevel=level)


def summarize_error(error: Exception) -> str:
    """The type of `error` and the first line of its message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"
