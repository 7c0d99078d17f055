"""Parses formulas: their terms, the columns that they read, and the library's helper functions."""

import functools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from gee2jax import limits
from gee2jax.errors import DataError
from gee2jax.formula.code import QUOTED, Code, Factor, is_single_call, read_factor

_HELPER = re.compile(r"`[^`]*`|(?<![\w.])(lag|cluster_mean|exposure_time|baseline|same|gap)\s*\(")
_NAME = re.compile(r"\s*(?:`([^`]*)`|([\w.]+))\s*(?:,|$)")
_FACTOR = r"`[^`]*`|[\w.]+(?:\([^()]*\))?"
_POWER_OF_A_TERM = re.compile(rf"({_FACTOR})\s*(?:\^|\*\*)\s*(\d+)")
_TIMES_ITSELF = re.compile(rf"(?<![\w.])({_FACTOR})\s*[*:]\s*\1(?![\w.(])")
_REMOVED = re.compile(rf"-\s*({_FACTOR})")

EXPOSURE_TIME = "exposure_time()"
"""The name of the column that `exposure_time()` computes."""


class HelperCall(NamedTuple):
    """A column that a helper computes from a whole cluster, such as `cluster_mean(x)`."""

    name: str
    helper: str
    argument: "Formula"
    steps: int
    text: str


class PairTerm(NamedTuple):
    """A term that describes a pair of rows: `same(a)`, `same(a, b)` or `gap(t)`."""

    name: str
    helper: str
    columns: tuple[str, ...]
    text: str


@dataclass(frozen=True, eq=False)
class Formula:
    """One side of a formula."""

    text: str
    parsed_terms: formulaic.SimpleFormula
    factors: dict[str, Factor]
    """The factors of its terms, by their text."""
    helper_calls: tuple[HelperCall, ...]
    pairs: tuple[PairTerm, ...] = ()

    @cached_property
    def pair_names(self) -> frozenset[str]:
        return frozenset(term.name for term in self.pairs)

    def is_pair_factor(self, factor: Factor) -> bool:
        return not self.pair_names.isdisjoint(factor.variables)

    def drop_pair_terms(self, role: str) -> "Formula":
        """Without the terms that describe pairs. If that leaves none, an intercept."""
        if not self.pairs:
            return self
        cluster_terms = [
            self.format_term(k)
            for k, term in enumerate(self.terms)
            if term and not any(self.is_pair_factor(self.factors[text]) for text in term)
        ]
        return _parse_terms(
            " + ".join(["0"] * (() not in self.terms) + cluster_terms) if cluster_terms else "1",
            role,
        )

    @cached_property
    def terms(self) -> list[tuple[str, ...]]:
        """Each term's factors. The intercept has none."""
        return [tuple(f.expr for f in term.factors if f.expr != "1") for term in self.parsed_terms]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns that its terms read, derived ones among them."""
        return tuple(dict.fromkeys(n for factor in self.factors.values() for n in factor.variables))

    @cached_property
    def levels(self) -> frozenset[str]:
        """The columns that it puts inside C(), as they are."""
        return frozenset(f.column for f in self.factors.values() if f.coding and not f.code)

    @cached_property
    def codes(self) -> tuple[Code, ...]:
        """All its code, that inside helpers included."""
        direct = [factor.code for factor in self.factors.values() if factor.code]
        return (*direct, *(code for d in self.helper_calls for code in d.argument.codes))

    @cached_property
    def required(self) -> tuple[str, ...]:
        """The table's columns that a row must have, for its terms to have values."""
        names: list[str] = []
        for factor in self.factors.values():
            code = factor.code
            names += [
                n for n in factor.variables if code is None or n not in code.optional_variables
            ]
            if (
                code
                and (code.optional_variables or code.sets_missing)
                and not self.is_pair_factor(factor)
            ):
                names.append(factor.column)
        return tuple(name for name in dict.fromkeys(names) if name not in self.pair_names)

    def list_required_sources(self) -> list[str]:
        """`required`, with each helper's argument in place of the helper."""
        sources_by_helper = {d.name: d.argument.list_required_sources() for d in self.helper_calls}
        return [source for name in self.required for source in sources_by_helper.get(name, [name])]

    def list_sources(
        self, helpers: tuple[str, ...] = ("cluster_mean", "exposure_time", "lag")
    ) -> list[str]:
        """The data's own columns that it reads, directly or through the given helpers."""
        direct = [name for name in self.variables if name not in self._helper_texts]
        indirect = [
            n
            for d in self.helper_calls
            if d.helper in helpers
            for n in d.argument.list_sources(helpers)
        ]
        return list(dict.fromkeys(direct + indirect))

    @cached_property
    def _helper_texts(self) -> dict[str, str]:
        """The text of each call of a helper, by the name of its column."""
        return {d.name: d.text for d in self.helper_calls} | {p.name: p.text for p in self.pairs}

    def uses_helper(self, helper: str) -> bool:
        return any(d.helper == helper or d.argument.uses_helper(helper) for d in self.helper_calls)

    @property
    def is_elementwise(self) -> bool:
        """Whether its functions are known to read no row but their own."""
        codings = [factor.coding for factor in self.factors.values() if factor.coding]
        return all(code.is_elementwise for code in (*self.codes, *codings))

    @property
    def main_effects(self) -> list[str]:
        """The variables that have a term to themselves, plain or in C()."""
        factors = [self.factors.get(term[0]) for term in self.terms if len(term) == 1]
        return [factor.column for factor in factors if factor and not factor.code]

    @property
    def column(self) -> str | None:
        """The column's name, if the formula is nothing but one column."""
        return (
            self.variables[0]
            if [str(t) for t in self.parsed_terms] == list(self.variables[:1])
            else None
        )

    def format_term(self, term: int, replacements: dict[str, str] | None = None) -> str:
        """A term as formula text that parses back to it, but for the factors in `replacements`."""
        factors = [
            replacements[f.expr]
            if replacements and f.expr in replacements
            else f"`{f.expr}`"
            if f.eval_method.value == "lookup" and not f.expr.isidentifier()
            else f.expr
            if f.eval_method.value != "python" or is_single_call(f.expr)
            else f"{{{f.expr}}}"
            for f in self.parsed_terms[term].factors
        ]
        return QUOTED.sub(
            lambda match: self._helper_texts.get(match.group(1), match.group()), ":".join(factors)
        )

    def format_name(self, name: str) -> str:
        """A factor's or a computed column's name, as the user wrote it."""
        name = name.removeprefix("=") if name[1:] in self.factors else name
        for helper in self._helper_texts:
            name = name.replace(f"`{helper}`", helper)
        return name


def _require_text(text: Any, role: str, example: str) -> str:
    if not isinstance(text, str):
        description = "None" if text is None else f"a {type(text).__name__}"
        raise DataError(f"{role}: give a formula as text, such as {example!r}, not {description}.")
    return text


def _is_top_level(text: str, position: int) -> bool:
    """Whether `position` is outside backticks and brackets."""
    before = QUOTED.sub("", text[:position])
    return "`" not in before and sum(map(before.count, "({[")) == sum(map(before.count, ")}]"))


def _split_sides(text: str) -> tuple[str, str]:
    """Split at the first tilde that is outside backticks and brackets."""
    for match in re.finditer("~", text):
        if _is_top_level(text, match.start()):
            return text[: match.start()].strip(), text[match.end() :].strip()
    return "", text.strip()


def parse_two_sided(text: Any) -> tuple[str, Formula]:
    """The outcome's text, and the right side."""
    left, right = _split_sides(_require_text(text, "formula", "y ~ arm"))
    if not left:
        raise DataError(f"formula: {text!r} names no outcome. Write it as in 'y ~ arm'.")
    return left, _parse_terms(right, "formula")


def parse_one_sided(text: Any, role: str) -> Formula:
    left, right = _split_sides(_require_text(text, role, "~ arm"))
    if left:
        raise DataError(f"{role}: {text!r} takes nothing on the left. Write '~ {right}'.")
    return _parse_terms(right, role)


def parse_expression(text: Any, role: str, columns: Any = ()) -> Formula:
    """A formula for one column: the one of this name, or else the value of this Python code."""
    text = _require_text(text, role, "log(weeks)").strip()
    if text in columns or text.isidentifier():
        text = f"`{text}`"
    return _parse_terms(f"0 + {text}" if QUOTED.fullmatch(text) else f"0 + I({text})", role)


def with_treatment_named(formula: Formula, treatment: str, role: str) -> Formula:
    """With the treatment written into each `exposure_time()`, so that the formula reads it."""
    name = treatment if treatment.isidentifier() else f"`{treatment}`"

    def insert_treatment(call: re.Match[str]) -> str:
        if call[1] is not None and call[1].strip("` ") not in ("", treatment):
            raise DataError(
                f"{role}: {call[0]} takes no argument. It counts the periods since {treatment!r} "
                "began."
            )
        return call[0] if call[1] is None else f"exposure_time({name})"

    return _parse_terms(
        re.sub(r"`[^`]*`|(?<![\w.])exposure_time\s*\(([^()]*)\)", insert_treatment, formula.text),
        role,
    )


def with_factor_coded(formula: Formula, name: str, role: str) -> Formula:
    """With `C(name)` in place of the plain column, in every term."""
    coded = f"C({name if name.isidentifier() else f'`{name}`'})"
    terms = [formula.format_term(k, {name: coded}) for k, term in enumerate(formula.terms) if term]
    return _parse_terms(" + ".join(["0"] * (() not in formula.terms) + terms), role)


@functools.lru_cache(maxsize=512)
def _parse_terms(text: str, role: str) -> Formula:
    rewritten, derived, pairs = _extract_helpers(text, role)
    _refuse_arithmetic(rewritten, role)
    try:
        _refuse_expansion(rewritten, role)
        parsed = formulaic.Formula(rewritten)
        if not isinstance(parsed, formulaic.SimpleFormula) or not text:
            raise FormulaicError("it must be one list of terms, with no | and no second ~")
        factors = {
            f.expr: Factor(f.expr) if f.eval_method.value == "lookup" else read_factor(f.expr, role)
            for term in parsed
            for f in term.factors
            if f.eval_method.value != "literal"
        }
    except (FormulaicError, SyntaxError) as error:
        cause = re.split(r"\n|\.\s|\.$", str(error))[0]
        raise DataError(
            f"{role}: cannot read {text!r} ({cause}). Write it as in "
            "'~ arm * age + C(site)', with `backticks` around names that have spaces, and I() "
            "around a chain of methods."
        ) from error
    for term in parsed:
        if len(term.factors) > 1 and any(f.expr not in factors for f in term.factors):
            raise DataError(
                f"{role}: the term {term} multiplies a column by a number, which the coefficient's "
                "name would not show. Write the product inside I(), as in I(2 * x)."
            )
    return Formula(text, parsed, factors, derived, pairs)


def _refuse_expansion(text: str, role: str) -> None:
    """Refuse products and powers that would take minutes to multiply out."""

    def count_terms(node: Any) -> float:
        if not hasattr(node, "operator"):
            return 1.0
        symbol, parts = node.operator.symbol, node.args
        counts = [min(count_terms(part), 1e12) for part in parts]
        if symbol in ("**", "^") and (power := str(getattr(parts[1], "token", ""))).isdigit():
            return max(max(counts[0], 1) ** min(int(power), 25), int(power))
        return (symbol != ":") * sum(counts) + (symbol in (":", "*")) * math.prod(counts)

    if (
        re.search(r"[*^]|\)\s*:", text)
        and count_terms(DefaultFormulaParser().get_ast(text)) > 300_000
    ):
        raise DataError(
            f"{role}: {text!r} multiplies out to too many terms; a design matrix may have at most "
            f"{limits.MAX_COLUMNS} columns. Keep only the interactions of low order, as in (a + b "
            "+ c)**2."
        )


def _refuse_arithmetic(text: str, role: str) -> None:
    """Refuse what reads as arithmetic, and does nothing to a list of terms."""
    for match in (*_POWER_OF_A_TERM.finditer(text), *_TIMES_ITSELF.finditer(text)):
        if _is_top_level(text, match.start()):
            name, power = (*match.groups(), 2)[:2]
            raise DataError(
                f"{role}: in a formula, {match.group()} means {name} alone, and not a power. For "
                f"the power, write I({name}**{power})."
            )
    for match in _REMOVED.finditer(text):
        name, before = match.group(1), text[: match.start()].replace("`", "")
        bare = re.escape(name.strip("`").replace(" ", ""))
        is_present = name.isdigit() or re.search(
            rf"(?<![\w.]){bare}(?![\w.])", before.replace(" ", "")
        )
        if not is_present and _is_top_level(text, match.start()):
            raise DataError(
                f"{role}: in a formula, - {name} removes a term, and there is no such term. For a "
                f"difference, write I(x - {name})."
            )


def _parse_pair_term(helper: str, argument: str, text: str, role: str) -> PairTerm:
    if not role.endswith("icc formula"):
        raise DataError(f"{role}: {text} describes pairs of rows, so it belongs in icc=.")
    columns = tuple(quoted or bare for quoted, bare in _NAME.findall(argument))
    if not columns or _NAME.sub("", argument) or (helper == "gap" and len(columns) > 1):
        expected = "one column" if helper == "gap" else "columns"
        raise DataError(
            f"{role}: in {text}, {helper}() takes {expected} by name, as in {helper}(period). "
            "Compute any other value as a column beforehand."
        )
    return PairTerm(f"{helper}({', '.join(columns)})", helper, columns, text)


def _extract_helpers(
    text: str, role: str
) -> tuple[str, tuple[HelperCall, ...], tuple[PairTerm, ...]]:
    """Replace each call of a helper by a quoted column that is named after the call."""
    helper_calls, pairs, position = {}, {}, 0
    while match := _HELPER.search(text, position):
        position = match.end()
        if not (helper := match.group(1)):
            continue
        masked, depth, end = QUOTED.sub(lambda m: "_" * len(m.group()), text), 1, position
        while depth and end < len(text):
            depth, end = depth + (masked[end] == "(") - (masked[end] == ")"), end + 1
        if depth:
            break
        argument, steps, suffix = text[position : end - 1].strip(), 1, ""
        if helper == "lag" and (
            lag_match := re.fullmatch(r"(.*),\s*(?:\w+\s*=\s*)?([+-]?\d+)", argument)
        ):
            argument = lag_match.group(1).strip()
            steps = int(lag_match.group(2))
            suffix = f", {lag_match.group(2)}"
        name = f"{helper}({argument.replace('`', '')}{suffix})"
        if steps < 1:
            raise DataError(
                f"{role}: {name} would use the current or a later visit. Use a lag of 1 or more."
            )
        call = text[match.start() : end]
        if helper in ("same", "gap"):
            name = (term := _parse_pair_term(helper, argument, call, role)).name
            pairs[name] = term
        elif helper == "baseline":  # `add_baseline_columns` adds its column to the data
            if "," in argument or not _NAME.fullmatch(argument):
                raise DataError(
                    f"{role}: in {call}, baseline() takes one column by name. Put any function "
                    "outside it, as in log(baseline(y))."
                )
        elif helper == "exposure_time":  # its argument is the treatment: see `with_treatment_named`
            name, treatment = (
                EXPOSURE_TIME,
                parse_expression(argument, role) if argument else _parse_terms("1", role),
            )
            helper_calls[name] = HelperCall(name, helper, treatment, steps, call)
        else:
            helper_calls[name] = HelperCall(
                name, helper, parse_expression(argument, role), steps, call
            )
        text = f"{text[: match.start()]}`{name}`{text[end:]}"
        position = match.start() + len(name) + 2
    if any(helper_call.argument.pairs for helper_call in helper_calls.values()):
        raise DataError(f"{role}: same() and gap() cannot be used inside cluster_mean() or lag().")
    return text, tuple(helper_calls.values()), tuple(pairs.values())
