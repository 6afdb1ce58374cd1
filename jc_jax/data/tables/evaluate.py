"""The value of a checked expression on a table's columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NoReturn

import numpy as np
import pandas as pd

from jc_jax.data.tables.censored import side_of
from jc_jax.data.tables.columns import (
    Column,
    Kind,
    Labels,
    Numbers,
    label,
    level_limits,
    level_numbers,
    plain_spaces,
    to_labels,
)
from jc_jax.data.tables.dates import (
    ORDERS,
    SERIAL_ADVICE,
    level_days,
    looks_like_date,
    looks_like_serials,
)
from jc_jax.data.tables.numerals import Numerals, rewritten_from
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.expression import COMPARISONS, Name, Node, Number, Operation, Text, names

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
}
_COMPARE = dict(
    zip(
        COMPARISONS,
        (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
        strict=True,
    )
)
_DATE_RULES: dict[tuple[str, bool, bool], Kind] = {
    ("-", True, True): "duration",
    ("-", True, False): "date",
    ("+", True, False): "date",
    ("+", False, True): "date",
    ("min", True, True): "date",
    ("max", True, True): "date",
}
"""What an operator gives, by whether each operand is a date. All else on dates is refused."""
_TRUE_FALSE = {"true": 1.0, "false": 0.0}
TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], 0.0),
}
_BEYOND_A_LIMIT = re.compile(
    r"[<>≤≥].*|(a|b|l|u|bl|al)?lo?[dq]|[ab][dq]l|tnd|(below|above|under|over) .*|.*detect.*",
    re.IGNORECASE,
)
"""How laboratories write a result with no number, as in <LOD, BLQ or "not detected"."""


def sorted_levels(column: Labels) -> Labels:
    """Put the levels in use in the user's order, or else by number, or else by alphabet."""
    column = column.used()
    if column.categorical:
        return column
    order = np.argsort(column.levels.to_numpy(dtype=object))
    numbers = level_numbers(column.levels)
    if not np.isnan(numbers).any():
        order = order[np.argsort(numbers[order], kind="stable")]
    return Labels(column.spread(np.argsort(order), -1), column.levels[order], categorical=True)


@dataclass(frozen=True)
class Expression:
    """An expression with the columns that it reads, all with the same rows."""

    title: str
    """Its role and text, as messages begin: "The marker 'log(bili)'"."""
    node: Node
    columns: Mapping[str, Column]
    place: Callable[[np.ndarray], str]
    """Names the rows or subjects that a mask picks."""
    absent: list[str] = field(default_factory=list)
    """Filled with the text that the expression looked for and no row has."""
    takes_limits: bool = False
    """Whether a cell such as "<0.5" is a number with a `side`."""
    is_flag: bool = False
    """Whether an empty cell is a no, in a column that never spells out a no."""

    def with_limits(self) -> "Expression":
        """The same, for a marker."""
        return replace(self, takes_limits=True)

    def as_flag(self) -> "Expression":
        """This expression as a marker's `below` or `above`. Laboratories mark only the limits."""
        return replace(self, takes_limits=True, is_flag=True)

    def value(self) -> Column:
        """The result, with any text still text."""
        return self._value(self.node)

    def numbers(self, dates: bool = False) -> Numbers:
        """The result as finite numbers."""
        result = self._numbers(self.node)
        if result.kind == "date" and not dates:
            raise DataError(
                f"{self.title} is a date, where a number is needed. Subtract another date from "
                "it, which gives days."
            )
        return result

    def truths(self) -> np.ndarray:
        """The result as 0, 1 or NaN."""
        return self._truths(self.node)

    def _size(self) -> int:
        column = next(iter(self.columns.values()))
        return len(column.codes if isinstance(column, Labels) else column.values)

    def _about(self, node: Node) -> str:
        if node is self.node and isinstance(node, Name):
            return self.title
        read = names(node)
        return f"{self.title}: " + (f"the column {listing(read)}" if read else "a constant")

    def _value(self, node: Node) -> Column:
        match node:
            case Name(name):
                return self.columns[name]
            case Number(value):
                return Numbers(np.broadcast_to(value, self._size()))
            case Text(value):
                level = plain_spaces(pd.Index([value], dtype=object))
                return Labels(np.zeros(self._size(), np.intp), level)
            case Operation("and" | "or" | "not"):
                return self._logic(node)
            case Operation("in", (left, *choices)):
                found = (self._equals(left, choice) for choice in choices)
                return Numbers(reduce(_either, found), "truth")
            case Operation("==", (left, right)):
                return Numbers(self._equals(left, right), "truth")
            case Operation(operator, (left, right)) if operator in _COMPARE:
                return Numbers(self._compare(operator, left, right), "truth")
            case Operation("factor"):
                return self._factor(*node.operands)
            case Operation("date"):
                return self._date(*node.operands)
        return self._arithmetic(node)

    def _numbers(self, node: Node) -> Numbers:
        return self._finite(self._value(node), node)

    def _finite(self, column: Column, node: Node) -> Numbers:
        if isinstance(column, Labels):
            column = self._from_text(column.used(), node)
        if (infinite := np.isinf(column.values)).any():
            raise DataError(
                f"{self._about(node)} is infinite for {self.place(infinite)}. "
                "Correct those values, or leave them empty."
            )
        return column

    def _from_text(self, column: Labels, node: Node) -> Numbers:
        numbers, side = level_limits(column.levels)
        if not self.takes_limits:
            numbers[side != 0] = np.nan
        unread = np.isnan(numbers)
        if unread.size and unread.all():
            if column.levels.str.lower().isin(_TRUE_FALSE).all():
                return Numbers(column.spread(column.levels.str.lower() == "true"), "truth")
            if any(map(looks_like_date, column.levels[:20])):
                return self._from_dates(column, node, None)
        if unread.any():
            text = column.levels[unread]
            if looks_like_serials(numbers) and all(map(looks_like_date, text[:20])):
                remedy = f"The column mixes dates and numbers. {SERIAL_ADVICE}"
            else:
                remedy = self._advice_on_text(text, has_numbers=not unread.all())
            self._refuse(column, unread, node, "a number", remedy)
        return Numbers(column.spread(numbers), side=column.spread(side, 0) if side.any() else None)

    def _advice_on_text(self, text: pd.Index, has_numbers: bool) -> str:
        """Say what to do about the cells of a column that could not be read as numbers."""
        numerals = Numerals(text)
        is_limit = any(map(_BEYOND_A_LIMIT.fullmatch, text))
        if is_limit and not self.takes_limits:
            return "Only a marker may lie beyond a detection limit. Give numbers."
        if numerals.ambiguous(".").any():
            return (
                "Its point may mark decimals or group thousands. Write 1.5 or 1500 for 1.500, or "
                'read the file with decimal="." or decimal=",".'
            )
        if numerals.readable.any():
            return (
                "Write numbers with a decimal point and no commas, or read the file with its "
                'decimal mark: decimal="," or decimal=".".'
            )
        if not self.takes_limits:
            return "Correct those values, or leave them empty."
        if is_limit and (has_numbers or len(text) == 1):
            return "Write the limit as a number, as in <0.5: an empty cell would bias the fit."
        if has_numbers:
            return (
                "Correct those values, or leave them empty. If one lies beyond a detection limit, "
                "write the limit as a number, as in <0.5."
            )
        if len(text) <= 2:
            return "For a yes or a no, give the marker family='binary'."
        return "For grades, give the marker family='ordinal', and its levels from the lowest."

    def _from_dates(self, column: Labels, node: Node, order: str | None) -> Numbers:
        days = level_days(column.levels, self._about(node).replace("The", "the", 1), order)
        if np.isnan(days).any():
            remedy = "Write dates as year-month-day, as in 2020-03-14, with no time zone."
            if looks_like_serials(level_numbers(column.levels)):
                remedy = SERIAL_ADVICE if order != "excel" else remedy
            self._refuse(column, np.isnan(days), node, "a date", remedy)
        return Numbers(column.spread(days), "date")

    def _refuse(
        self, column: Labels, bad: np.ndarray, node: Node, wanted: str, remedy: str
    ) -> NoReturn:
        raise DataError(
            f"{self._about(node)} holds text that is not {wanted} "
            f"({listing(column.levels[bad], 3)}) for {self.place(column.spread(bad, False))}. "
            + remedy
        )

    def _empty_as_no(self, truths: np.ndarray, node: Node) -> np.ndarray:
        """Fill in the answers that a flag's column leaves open only because its cell is empty."""
        if not (self.is_flag and isinstance(node, Name)):
            return truths
        column = to_labels(self.columns[node.name]).used()
        if any(TRUTHS.get(level.lower()) == 0 for level in column.levels):
            return truths
        return np.where(column.missing, 0.0, truths)

    def _truths(self, node: Node) -> np.ndarray:
        return self._empty_as_no(self._written_truths(node), node)

    def _written_truths(self, node: Node) -> np.ndarray:
        column = self._value(node)
        if isinstance(column, Numbers):
            if (column.missing | (column.values == 0) | (column.values == 1)).all():
                return column.values
            column = to_labels(column)
        column = column.used()
        truths = np.array([TRUTHS.get(level.lower(), np.nan) for level in column.levels])
        if np.isnan(truths).any():
            raise DataError(
                f"{self._about(node)} must be 0/1, true/false or yes/no, but it has the values "
                f"{listing(sorted_levels(column).levels, 6)}. Say which of them count, as in "
                f"{comparisons(node, sorted_levels(column).levels)}."
            )
        return column.spread(truths)

    def _logic(self, node: Operation) -> Numbers:
        truths = [self._truths(operand) for operand in node.operands]
        if node.operator == "not":
            return Numbers(1 - truths[0], "truth")
        if node.operator == "or":
            return Numbers(_either(*truths), "truth")
        return Numbers(1 - _either(1 - truths[0], 1 - truths[1]), "truth")

    def _equals(self, left: Node, right: Node) -> np.ndarray:
        same = self._compare("==", left, right)
        if names(left) and names(right):  # in crp == lod, an empty lod is unknown
            return same
        return self._empty_as_no(same, left if names(left) else right)

    def _compare(self, operator: str, left: Node, right: Node) -> np.ndarray:
        first, second = self._value(left), self._value(right)
        if operator in ("==", "!=") and (_is_words(first) or _is_words(second)):
            if isinstance(left, Text):
                first, second, left, right = second, first, right, left
            if isinstance(first, Labels) and (isinstance(second, Labels) or not names(right)):
                same = self._same_text(first.used(), to_labels(second).used(), right)
                return same if operator == "==" else 1 - same
            if first.missing.all():  # an empty column has no type
                return np.full(self._size(), np.nan)
        a, b = self._finite(first, left), self._finite(second, right)
        missing = a.missing | b.missing
        if (a.kind == "date") != (b.kind == "date") and not missing.all():
            remedy = _serial_advice([a, b]) or "Put a date in quotes: '2020-03-14'."
            raise DataError(f"{self.title} compares a date with a number. {remedy}")
        compare = _COMPARE[operator]
        if a.side is None and b.side is None:
            return np.where(missing, np.nan, compare(a.values, b.values))
        # The answer must be the same just beyond each limit and far beyond it.
        answers = [np.sign(x - y) for x in _reach(a) for y in _reach(b)]
        if (open := ~missing & np.any(answers != answers[0], axis=0)).any():
            raise DataError(
                f"{self.title} cannot be decided for {self.place(open)}, whose value is known only "
                "to lie beyond a limit. Compare with a number inside the range that is measured."
            )
        return np.where(missing, np.nan, compare(answers[0], 0))

    def _same_text(self, first: Labels, second: Labels, right: Node) -> np.ndarray:
        if not names(right) and len(second.levels):
            second = replace(second, levels=_as_spelled(second.levels[:1], first.levels))
            wanted = second.levels[0]
            near = first.levels[first.levels.str.lower() == wanted.strip().lower()]
            if others := [level for level in near if level != wanted]:
                raise DataError(
                    f"{self.title} looks for {quote(wanted)}, but the table spells it "
                    f"{listing(others)}. Use one spelling in both."
                )
            if isinstance(right, Number):
                self._finite(first, self.node)  # "unknown" is not known to differ from 1
            if not len(near):
                self.absent.append(wanted)
        same = first.codes == second.spread(first.levels.get_indexer(second.levels), -1)
        return np.where(first.missing | second.missing, np.nan, same)

    def _factor(self, operand: Node, reference: Node | None = None) -> Labels:
        column = sorted_levels(to_labels(self._value(operand)))
        if reference is None:
            return column
        wanted = _as_spelled(to_labels(self._value(reference)).levels[:1], column.levels)
        if not wanted.isin(column.levels).all():
            self.absent.append(wanted[0])
        order = np.argsort(~column.levels.isin(wanted), kind="stable")
        return Labels(column.spread(np.argsort(order), -1), column.levels[order], categorical=True)

    def _date(self, operand: Node, order: Node) -> Numbers:
        if not isinstance(order, Text) or order.value not in ORDERS:
            raise DataError(f"{self.title}: the order of a date is one of {listing(ORDERS)}.")
        column = self._value(operand)
        if isinstance(column, Numbers) and column.kind == "date":
            return column
        return self._from_dates(to_labels(column).used(), operand, order.value)

    def _arithmetic(self, node: Operation) -> Numbers:
        operands = [self._numbers(operand) for operand in node.operands]
        with np.errstate(all="ignore"):
            values = _ARITHMETIC[node.operator](*(operand.values for operand in operands))
        if node.operator == "**":  # NumPy takes NaN ** 0 and 1 ** NaN for 1
            values[operands[0].missing | operands[1].missing] = np.nan
        if (bad := ~np.isfinite(values)).any():
            for operand in operands:
                bad &= ~operand.missing
        if bad.any():
            cause, remedy = _undefined(node.operator)
            raise DataError(f"{self._about(node)} {cause} for {self.place(bad)}. {remedy}")
        side = side_of(node.operator, operands)
        if side is not None and (lost := np.isnan(side) & ~np.isnan(values)).any():
            raise DataError(
                f"{self.title} does not rise or fall steadily with a value beyond a limit, for "
                f"{self.place(lost)}. Use a transform that does, such as log, or compute the "
                "marker as a column and say with below or above which rows are limits."
            )
        return Numbers(values, self._kind(node.operator, operands), side)

    def _kind(self, operator: str, operands: list[Numbers]) -> Kind:
        kinds = [operand.kind for operand in operands]
        if "date" not in kinds:
            keeps_unit = operator in ("+", "-", "min", "max", "abs", "floor")
            return "duration" if keeps_unit and "duration" in kinds else "number"
        rule = (operator, kinds[0] == "date", kinds[-1] == "date")
        if rule in _DATE_RULES:
            return _DATE_RULES[rule]
        if any(operand.missing.all() for operand in operands):
            return "number"
        remedy = _serial_advice(operands) or (
            "Subtract another date first, which gives days, or give the model an origin and a unit."
        )
        raise DataError(f"{self.title} applies {operator} to a date. {remedy}")


def _as_spelled(wanted: pd.Index, levels: pd.Index) -> pd.Index:
    """The level that a constant means. Reading a file rewrites a level such as <0,5 as <0.5."""
    if wanted.isin(levels).all() or not Numerals(wanted).readable.any():
        return wanted
    same = rewritten_from(levels, wanted)[:, 0]
    return levels[same] if same.sum() == 1 else wanted


def _reach(numbers: Numbers) -> list[np.ndarray]:
    """The nearest and a farthest value that each may be."""
    if numbers.side is None:
        return [numbers.values]
    far = numbers.values + 1e300 * numbers.side
    return [np.nextafter(numbers.values, far), far]


def _serial_advice(operands: list[Numbers]) -> str:
    numbers = (operand.values for operand in operands if operand.kind == "number")
    return SERIAL_ADVICE if any(map(looks_like_serials, numbers)) else ""


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Three-valued "or": one true operand settles it, and otherwise missing stays missing."""
    return np.where((first == 1) | (second == 1), 1.0, first + second)


def _is_words(column: Column) -> bool:
    """Whether a column holds any text that is not a number, a truth or a date."""
    if isinstance(column, Numbers):
        return False
    levels = column.used().levels
    words = levels[np.isnan(level_numbers(levels))]
    return any(word.lower() not in _TRUE_FALSE and not looks_like_date(word) for word in words)


def _undefined(operator: str) -> tuple[str, str]:
    if operator.startswith("log"):
        return (
            f"gives {operator} a zero or negative value",
            "Correct those values, leave them empty, or add a constant, as in log(x + 1).",
        )
    causes = {"/": "gives a division by zero", "sqrt": "gives sqrt a negative value"}
    cause = causes.get(operator, f"makes {operator} undefined or too large")
    return cause, "Correct those values, or leave them empty."


def comparisons(node: Node, levels: pd.Index) -> str:
    """The expressions that could turn these codes into a yes and a no, with none preferred."""
    name = node.name if isinstance(node, Name) else "x"
    name = name if name.isidentifier() else f"`{name}`"
    numbers = level_numbers(levels)
    if np.isnan(numbers).any():
        choices = [f"{name} == {quote(level)}" for level in levels[::-1][:4]]
    elif len(levels) <= 2:
        choices = [f"{name} == {label(number)}" for number in np.unique(numbers)[::-1]]
    else:
        choices = [f"{name} > {label(numbers.min())}", f"{name} == {label(numbers.max())}"]
    return " or ".join(map(quote, choices))
