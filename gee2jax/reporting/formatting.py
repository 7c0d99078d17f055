"""Labels and numbers as text, independent of the output format."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from gee2jax.data.normalization import resolve_keys
from gee2jax.errors import DataError, format_value, suggest_name
from gee2jax.trial.design import TrialDesign

MATHJAX_IGNORE_CLASSES = "tex2jax_ignore mathjax_ignore"
"""The HTML classes that MathJax 2 and 3 leave alone."""
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


@dataclass(frozen=True)
class Labels:
    columns: Mapping[Any, str] = field(default_factory=dict)
    arms: Mapping[Any, str] = field(default_factory=dict)
    """The design's names for the values of `treatment`."""
    treatment: str | None = None
    arm_overrides: Mapping[Any, str] = field(default_factory=dict)
    """Names for arms that one call was given. They overrule the design's."""
    clusters: str = "clusters"
    people: str | None = None

    @classmethod
    def from_design(
        cls,
        design: TrialDesign | None,
        arms: Mapping[Any, str] | None = None,
        clusters: str | None = None,
        people: str | None = None,
    ) -> "Labels":
        if not isinstance(arms, Mapping | None):
            raise DataError("arms: give a mapping, such as {0: 'Usual care', 1: 'Intervention'}.")
        for name, noun in (("clusters", clusters), ("people", people)):
            if noun is not None and not (isinstance(noun, str) and noun.strip()):
                raise DataError(f"{name}: give a plural noun, such as 'schools' or 'pupils'.")
        design = design or TrialDesign()
        nouns = to_single_line(clusters or "clusters"), people and to_single_line(people)
        return cls(design.labels, design.arms, design.treatment, arms or {}, *nouns)

    def get_label(self, name: Any) -> str:
        """For the middle of a sentence. In an expression, each labelled column is replaced."""
        if name in self.columns:
            return to_single_line(self.columns[name])
        if name in ("exposure_time", "exposure_time()"):
            return "time on treatment"

        if baseline_match := re.fullmatch(r"baseline\((.*)\)", str(name)):
            return f"{self.get_label(baseline_match[1])} at baseline"

        def replace_column(match: re.Match[str]) -> str:
            return to_single_line(self.columns.get(match[0].strip("`"), match[0]))

        if not re.search(r"[()*/+<>=]", text := to_single_line(name)):
            return text
        match = re.sub(r"`[^`]*`|[^\W\d][\w.]*\b(?!\()", replace_column, text)
        return re.sub(r"^[IC]\((.*)\)$", r"\1", match) if match != text else text

    def get_heading(self, name: Any) -> str:
        """For the start of a line. A column without a label keeps its spelling."""
        label = self.get_label(name)
        return (
            label
            if label == to_single_line(name) and name not in self.columns
            else capitalize_label(label)
        )

    def format_group(self, name: str, value: Any, is_binary: bool = False) -> str:
        """One value of a column, such as `Visit 2`. A `is_binary` column's are no and yes."""
        if isinstance(value, str):
            return to_single_line(value)
        if name == "exposure_time" and name not in self.columns:
            return f"{format_level(value)} period{'s' * (value != 1)}"
        if self.get_label(name) == name and name not in self.columns:
            return f"{name} = {format_level(value)}"
        if is_binary or isinstance(value, bool):
            return f"{self.get_heading(name)}: {'yes' if value else 'no'}"
        return f"{self.get_heading(name)} {format_level(value)}"

    def format_pair_class(self, name: str) -> str:
        """A class of pairs, from its name in the columns' own words, such as `within-period`."""
        for column in self.columns:
            for prefix, adjective in (("within", "same"), ("between", "different")):
                pattern = rf"(?<![^ ]){prefix}-{re.escape(str(column))}(?=,|$)"
                name = f"{adjective} {self.get_label(column)}".join(re.split(pattern, name))
        return name

    def get_arm_names(self, treatment: str, levels: Sequence[Any]) -> list[str]:
        """The user's names; otherwise a label as it is, and a number with its column."""
        overrides = resolve_keys(levels, self.arm_overrides, "arms")
        for key in (key for key in overrides if key not in levels):
            raise DataError(
                f"arms: {treatment!r} has no arm {format_value(key)}. {suggest_name(key, levels)}"
            )
        declared_names = (
            resolve_keys(levels, self.arms if treatment == self.treatment else {}, "arms")
            | overrides
        )
        column = self.get_heading(treatment)
        default_names = [
            level if isinstance(level, str) else f"{column} = {format_level(level)}"
            for level in levels
        ]
        return [
            to_single_line(declared_names.get(level, name))
            for level, name in zip(levels, default_names, strict=True)
        ]


def capitalize_label(text: str) -> str:
    """A first word such as pH or eGFR keeps its spelling."""
    first_word = text.split(" ", 1)[0]
    return text[:1].upper() + text[1:] if first_word.islower() else text


def replace_control_characters(label: object) -> str:
    """With a space for the line breaks and other control characters, which XML cannot hold."""
    return _CONTROL_CHARACTERS.sub(" ", str(label))


def to_single_line(label: object) -> str:
    return replace_control_characters(label).strip()


def get_display_width(text: str) -> int:
    """Its columns in a terminal: two for a Chinese character, and none for a combining accent."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF")
        for char in unicodedata.normalize("NFC", text)
        if unicodedata.category(char) not in ("Mn", "Me", "Cf")
    )


def pad_cells(cells: list[str], is_left_aligned: bool) -> list[str]:
    """A column's cells at one width, flush left or right."""
    widths = [*map(get_display_width, cells)]
    max_width = max(widths)
    return [
        cell + " " * (max_width - cell_width)
        if is_left_aligned
        else " " * (max_width - cell_width) + cell
        for cell, cell_width in zip(cells, widths, strict=True)
    ]


def wrap_text(text: str, column_count: int) -> str:
    """In lines of about so many columns, however wide its characters are."""
    character_count = column_count * len(text) // max(get_display_width(text), 1)
    return textwrap.fill(text, max(character_count, 1), break_on_hyphens=False)


def escape_html(text: str) -> str:
    """Some notebooks ignore `MATHJAX_IGNORE_CLASSES`, but none pairs `$` across elements."""
    return escape(text).replace("$", "<span>$</span>")


def to_ascii(number: str) -> str:
    """A formatted number, for a console whose code page lacks the true minus sign and infinity."""
    return number.translate({ord("−"): "-", ord("–"): "-", ord("∞"): "inf"})


def join_phrases(phrases: Sequence[str]) -> str:
    """As in `a, b and c`. Semicolons part phrases that have commas or an `and` of their own."""
    if len(phrases) > 1 and any(", " in phrase or " and " in phrase for phrase in phrases):
        return f"{'; '.join(phrases[:-1])}; and {phrases[-1]}"
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def format_level(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def format_number(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    if math.isnan(value):
        return ""
    if 1e3 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 10 or value == 0 else f"{value:.4g}"


def format_probability(value: float) -> str:
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def count_decimals(spread: float, significant_digits: int) -> int:
    """The decimals that show a standard deviation or error to so many significant figures."""
    return (
        max(0, significant_digits - 1 - math.floor(math.log10(spread)))
        if 0 < spread < math.inf
        else 1
    )


def format_fixed(value: float, digits: int) -> str:
    """With a true minus sign, which no spreadsheet takes for the start of a formula."""
    if math.isnan(value):
        return "–"
    rounded = round(value, digits + 5)  # so that solver error does not decide a tie
    text = f"{rounded:z,.{digits}f}" if abs(value) < 1e12 and digits < 9 else f"{value:.3g}"
    return text.replace("-", "−").replace("inf", "∞")


def format_interval(row: Any, digits: int, factor: float = 1, unit: str = "") -> str:
    def format_limit(value: float) -> str:
        """A negative limit gains digits until it has a sign, which says whether 0 is included."""
        texts = [format_fixed(factor * value, digits + extra_digits) for extra_digits in range(4)]
        return next((text for text in texts if text.startswith("−")), texts[0])

    estimate = format_fixed(factor * row["estimate"], digits)
    return f"{estimate}{unit} ({format_limit(row['conf_low'])} to {format_limit(row['conf_high'])})"


def format_effect(row: Any, is_binary: bool, digits: int = 0) -> str:
    """A row of `effects()`. A difference of risks is in percentage points."""
    if "ratio" in row["effect"]:
        return format_interval(row, max(2, count_decimals(row["std_error"], 1)))
    if is_binary:
        return format_interval(row, max(1, count_decimals(100 * row["std_error"], 1)), 100, " pp")
    return format_interval(row, max(digits, count_decimals(row["std_error"], 2)))


def format_effect_heading(effect: str, kinds: set[str]) -> str:
    """A heading, which says that the effect is of risks or rates if all the outcomes' are."""
    if effect != "odds ratio" and kinds in ({"risk"}, {"rate"}):
        effect = f"{min(kinds)} {effect}"
    return effect.capitalize()


def format_p_value(value: float) -> str:
    return ">0.999" if value > 0.999 else format_probability(value)


def format_percent(fraction: float) -> str:
    return "–" if math.isnan(fraction) else f"{fraction:.1%}"
