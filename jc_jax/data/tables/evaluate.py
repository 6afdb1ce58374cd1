"""The value of one of the model's expressions, such as log(bili), on a table's columns.

`jc_jax.model.expression` parses the text into a tree, and this module evaluates the tree with
NumPy. A missing value gives a missing result, unless the other operand of "and" or "or" settles it.
Whatever else would not give a finite number raises an error that names the rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import eq, ge, gt, le, lt, ne

import numpy as np
import pandas as pd

from jc_jax.data.tables import advice
from jc_jax.data.tables.censored import side_of
from jc_jax.data.tables.columns import (
    TRUE_FALSE,
    Column,
    Kind,
    Labels,
    Numbers,
    level_limits,
    level_numbers,
    plain_spaces,
    to_labels,
)
from jc_jax.data.tables.dates import ORDERS, level_days, looks_like_date
from jc_jax.data.tables.numerals import Numerals, rewritten_from
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.expression import FUNCTIONS, Name, Node, Number, Operation, Text, names

_ARITHMETIC: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"min": np.minimum, "max": np.maximum},
    **{name: getattr(np, name) for name, counts in FUNCTIONS.items() if counts == (1,)},
}
_COMPARE = {"==": eq, "!=": ne, "<": lt, "<=": le, ">": gt, ">=": ge}
_DATE_RULES: dict[tuple[str, bool, bool], Kind] = {
    ("-", True, True): "duration",
    ("-", True, False): "date",
    ("+", True, False): "date",
    ("+", False, True): "date",
    ("min", True, True): "date",
    ("max", True, True): "date",
}
"""The kind of a result, by the operator and by whether its first and last operands are dates.

Any other operation on a date is refused.
"""
TRUTHS = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], 0.0),
}
"""The spellings of yes and no, in lower case."""


def sorted_levels(column: Labels) -> Labels:
    """Drop a column's unused levels, and put the others in order.

    A declared category keeps its order. Other levels are sorted as numbers if all of them are
    numbers, and otherwise by alphabet.
    """
    column = column.used()
    if column.categorical:
        return column
    order = np.argsort(column.levels.to_numpy(dtype=object))
    numbers = level_numbers(column.levels)
    if not np.isnan(numbers).any():
        order = order[np.argsort(numbers[order], kind="stable")]
    return _reordered(column, order)


def _reordered(column: Labels, order: np.ndarray) -> Labels:
    """Return the column as a category whose levels stand in this order."""
    return Labels(column.spread(np.argsort(order), -1), column.levels[order], categorical=True)


@dataclass(frozen=True)
class Expression:
    """A parsed expression together with the columns that it reads, ready to be evaluated.

    `value`, `numbers` and `truths` evaluate it. The private methods each evaluate one node of its
    tree.
    """

    title: str
    """The expression's role and text, with which messages begin: "The marker 'log(bili)'"."""
    node: Node
    """The root of the parsed expression."""
    columns: Mapping[str, Column]
    """The columns that the expression reads, by name. All have the same rows."""
    name_rows: Callable[[np.ndarray], str]
    """A function that names, for a message, the rows or subjects that a mask picks."""
    notes: list[str] = field(default_factory=list)
    """The list to which warnings about the expression are added, which is `Records.notes`."""
    absent_labels: list[str] = field(default_factory=list)
    """The labels that the expression looked for and no row has. Evaluating it fills this list."""
    takes_limits: bool = False
    """Whether a cell such as "<0.5" is a number with a `side`."""
    is_flag: bool = False
    """Whether an empty cell is a no, in a column that never spells out a no."""

    def with_limits(self) -> "Expression":
        """Return this expression as a marker's, whose cells may be limits such as "<0.5"."""
        return replace(self, takes_limits=True)

    def as_flag(self) -> "Expression":
        """Return this expression as a marker's `below` or `above`.

        Laboratories often mark only the results that are limits, and leave the other cells empty.
        """
        return replace(self, takes_limits=True, is_flag=True)

    def value(self) -> Column:
        """Evaluate the expression, and leave a result that is text as text."""
        return self._value(self.node)

    def numbers(self, dates: bool = False) -> Numbers:
        """Evaluate the expression as finite numbers or NaN. Dates are refused unless `dates`."""
        result = self._numbers(self.node)
        if result.kind == "date" and not dates:
            raise DataError(
                f"{self.title} is a date, where a number is needed. Subtract another date from "
                "it, which gives days."
            )
        return result

    def truths(self) -> np.ndarray:
        """Evaluate the expression as 1 for yes, 0 for no, and NaN for missing."""
        return self._truths(self.node)

    def refuse(self, wrong: np.ndarray, fault: str, remedy: str, node: Node | None = None) -> None:
        """Raise an error that names the `wrong` rows, if there are any.

        The `fault` is said of the whole expression, or of the columns that a `node` reads.
        """
        if wrong.any():
            subject = self.title if node is None else self._describe(node)
            raise DataError(f"{subject} {fault} for {self.name_rows(wrong)}. {remedy}")

    def note_absent_labels(self) -> None:
        """Warn of text that was looked for in vain, which is usually a misspelling."""
        if labels := listing(dict.fromkeys(self.absent_labels)):
            self.notes.append(
                f"{self.title} looks for {labels}, which no row has. Check the spelling."
            )

    def _row_count(self) -> int:
        """Return the number of rows, which all the columns share."""
        column = next(iter(self.columns.values()))
        return len(column.codes if isinstance(column, Labels) else column.values)

    def _describe(self, node: Node) -> str:
        """Begin a message about a node: the title, and the columns that the node reads."""
        if node is self.node and isinstance(node, Name):
            return self.title
        read = names(node)
        return f"{self.title}: " + (f"the column {listing(read)}" if read else "a constant")

    def _value(self, node: Node) -> Column:
        """Evaluate a node of any kind."""
        match node:
            case Name(name):
                return self.columns[name]
            case Number(value):
                return Numbers(np.broadcast_to(value, self._row_count()))
            case Text(value):
                level = plain_spaces(pd.Index([value], dtype=object))
                return Labels(np.zeros(self._row_count(), np.intp), level)
            case Operation("and" | "or" | "not"):
                return self._logic(node)
            case Operation("in", (left, *choices)):
                matches = (self._equals(left, choice) for choice in choices)
                return Numbers(reduce(_either, matches), "truth")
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
        """Evaluate a node as finite numbers or NaN."""
        return self._as_finite_numbers(self._value(node), node)

    def _as_finite_numbers(self, column: Column, node: Node) -> Numbers:
        """Read the value of a node as numbers, and refuse any that is infinite."""
        if isinstance(column, Labels):
            column = self._from_text(column.used(), node)
        self.refuse(np.isinf(column.values), "is infinite", advice.CORRECT_THEM, node)
        return column

    def _from_text(self, column: Labels, node: Node) -> Numbers:
        """Read text as numbers and limits, or as truth values or dates if it has no number."""
        numbers, side = level_limits(column.levels)
        if not self.takes_limits:
            numbers[side != 0] = np.nan
        unread = np.isnan(numbers)
        if unread.size and unread.all():
            if column.levels.str.lower().isin(TRUE_FALSE).all():
                return Numbers(column.spread(column.levels.str.lower() == "true"), "truth")
            if any(map(looks_like_date, column.levels[:20])):
                return self._from_dates(column, node, None)
        if unread.any():
            remedy = advice.text_advice(column.levels, numbers, self.takes_limits)
            self._refuse_text(column, unread, node, "a number", remedy)
        return Numbers(column.spread(numbers), side=column.spread(side, 0) if side.any() else None)

    def _from_dates(self, column: Labels, node: Node, order: str | None) -> Numbers:
        """Read text as dates. `order` is one of `ORDERS`, or None if the dates must show it."""
        days = level_days(column.levels, self._describe(node).replace("The", "the", 1), order)
        if np.isnan(days).any():
            remedy = advice.date_advice(column.levels, order)
            self._refuse_text(column, np.isnan(days), node, "a date", remedy)
        return Numbers(column.spread(days), "date")

    def _refuse_text(
        self, column: Labels, unread: np.ndarray, node: Node, wanted: str, remedy: str
    ) -> None:
        """Raise the error for the `unread` levels of a column, which are not what was `wanted`."""
        fault = f"holds text that is not {wanted} ({listing(column.levels[unread], 3)})"
        self.refuse(column.spread(unread, False), fault, remedy, node)

    def _empty_as_no(self, truths: np.ndarray, node: Node) -> np.ndarray:
        """Count a flag's empty cells as a no, unless its column spells out a no somewhere."""
        if not (self.is_flag and isinstance(node, Name)):
            return truths
        column = to_labels(self.columns[node.name]).used()
        if any(TRUTHS.get(level.lower()) == 0 for level in column.levels):
            return truths
        return np.where(column.missing, 0.0, truths)

    def _truths(self, node: Node) -> np.ndarray:
        """Evaluate a node as 0, 1 or NaN, with a flag's empty cells filled in."""
        return self._empty_as_no(self._written_truths(node), node)

    def _written_truths(self, node: Node) -> np.ndarray:
        """Evaluate a node as 0, 1 or NaN, and refuse any value that is not in `TRUTHS`."""
        column = self._value(node)
        if isinstance(column, Numbers):
            if (column.missing | (column.values == 0) | (column.values == 1)).all():
                return column.values
            column = to_labels(column)
        column = column.used()
        truths = np.array([TRUTHS.get(level.lower(), np.nan) for level in column.levels])
        if np.isnan(truths).any():
            raise DataError(
                f"{self._describe(node)} must be 0/1, true/false or yes/no, but it has the values "
                f"{listing(sorted_levels(column).levels, 6)}. Say which of them count, as in "
                f"{advice.comparisons(node, sorted_levels(column).levels)}."
            )
        return column.spread(truths)

    def _logic(self, node: Operation) -> Numbers:
        """Evaluate "not", "or" or "and"."""
        truths = [self._truths(operand) for operand in node.operands]
        if node.operator == "not":
            return Numbers(1 - truths[0], "truth")
        if node.operator == "or":
            return Numbers(_either(*truths), "truth")
        # By De Morgan's law, "a and b" is "not (not a or not b)".
        return Numbers(1 - _either(1 - truths[0], 1 - truths[1]), "truth")

    def _equals(self, left: Node, right: Node) -> np.ndarray:
        """Evaluate "==", for which a flag's empty cell differs from any constant."""
        same = self._compare("==", left, right)
        if names(left) and names(right):  # In crp == lod, an empty lod leaves the answer unknown.
            return same
        return self._empty_as_no(same, left if names(left) else right)

    def _compare(self, operator: str, left: Node, right: Node) -> np.ndarray:
        """Evaluate a comparison as 0, 1 or NaN. Words are compared as text, for equality only."""
        first, second = self._value(left), self._value(right)
        if operator in ("==", "!=") and (_is_words(first) or _is_words(second)):
            if isinstance(left, Text):
                first, second = second, first
                left, right = right, left
            if isinstance(first, Labels) and (isinstance(second, Labels) or not names(right)):
                same = self._same_text(first.used(), to_labels(second).used(), right)
                return same if operator == "==" else 1 - same
            if first.missing.all():  # An empty column is neither text nor numbers.
                return np.full(self._row_count(), np.nan)
        return self._compare_numbers(
            operator, self._as_finite_numbers(first, left), self._as_finite_numbers(second, right)
        )

    def _compare_numbers(self, operator: str, left: Numbers, right: Numbers) -> np.ndarray:
        """Compare numbers or dates.

        A limit such as "<0.5" is refused where the answer depends on how far beyond it the truth
        lies.
        """
        missing = left.missing | right.missing
        if (left.kind == "date") != (right.kind == "date") and not missing.all():
            remedy = advice.serial_advice([left, right]) or "Put a date in quotes: '2020-03-14'."
            raise DataError(f"{self.title} compares a date with a number. {remedy}")
        compare = _COMPARE[operator]
        if left.side is None and right.side is None:
            return np.where(missing, np.nan, compare(left.values, right.values))
        signs = [np.sign(x - y) for x in _extremes(left) for y in _extremes(right)]
        if (undecided := ~missing & np.any(signs != signs[0], axis=0)).any():
            raise DataError(
                f"{self.title} cannot be decided for {self.name_rows(undecided)}, whose value is "
                "known only to lie beyond a limit. Compare with a number inside the range that is "
                "measured."
            )
        return np.where(missing, np.nan, compare(signs[0], 0))

    def _same_text(self, first: Labels, second: Labels, right: Node) -> np.ndarray:
        """Compare two columns as text. `right` is the node that gave the `second`.

        A constant is refused if the table also spells it in another case, and is added to
        `absent_labels` if no row has it.
        """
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
                # This refuses words: in x == 1, the text "unknown" must not count as a no.
                self._as_finite_numbers(first, self.node)
            if not len(near):
                self.absent_labels.append(wanted)
        return np.where(first.missing | second.missing, np.nan, first.same_as(second))

    def _factor(self, operand: Node, reference: Node | None = None) -> Labels:
        """Evaluate ``factor(x, reference)``, a category with the reference as its first level."""
        column = sorted_levels(to_labels(self._value(operand)))
        if reference is None:
            return column
        wanted = _as_spelled(to_labels(self._value(reference)).levels[:1], column.levels)
        if not wanted.isin(column.levels).all():
            self.absent_labels.append(wanted[0])
        order = np.argsort(~column.levels.isin(wanted), kind="stable")
        return _reordered(column, order)

    def _date(self, operand: Node, order: Node) -> Numbers:
        """Evaluate ``date(x, order)``."""
        if not isinstance(order, Text) or order.value not in ORDERS:
            raise DataError(f"{self.title}: the order of a date is one of {listing(ORDERS)}.")
        column = self._value(operand)
        if isinstance(column, Numbers) and column.kind == "date":
            return column
        return self._from_dates(to_labels(column).used(), operand, order.value)

    def _arithmetic(self, node: Operation) -> Numbers:
        """Evaluate an arithmetic operator or a function, and carry any limits through it."""
        operands = [self._numbers(operand) for operand in node.operands]
        with np.errstate(all="ignore"):
            values = _ARITHMETIC[node.operator](*(operand.values for operand in operands))
        if node.operator == "**":  # NumPy gives 1 for NaN ** 0 and for 1 ** NaN.
            values[operands[0].missing | operands[1].missing] = np.nan
        if (undefined := ~np.isfinite(values)).any():
            for operand in operands:
                undefined &= ~operand.missing
            self.refuse(undefined, *advice.undefined_result(node.operator), node)
        side = side_of(node.operator, operands)
        if side is not None and (lost := np.isnan(side) & ~np.isnan(values)).any():
            raise DataError(
                f"{self.title} does not rise or fall steadily with a value beyond a limit, for "
                f"{self.name_rows(lost)}. Use a transform that does, such as log, or compute the "
                "marker as a column and say with below or above which rows are limits."
            )
        return Numbers(values, self._result_kind(node.operator, operands), side)

    def _result_kind(self, operator: str, operands: list[Numbers]) -> Kind:
        """Return whether an operation gives a number, a duration or a date."""
        kinds = [operand.kind for operand in operands]
        if "date" not in kinds:
            keeps_unit = operator in ("+", "-", "min", "max", "abs", "floor")
            return "duration" if keeps_unit and "duration" in kinds else "number"
        rule = (operator, kinds[0] == "date", kinds[-1] == "date")
        if rule in _DATE_RULES:
            return _DATE_RULES[rule]
        if any(operand.missing.all() for operand in operands):
            return "number"
        remedy = advice.serial_advice(operands) or (
            "Subtract another date first, which gives days, or give the model an origin and a unit."
        )
        raise DataError(f"{self.title} applies {operator} to a date. {remedy}")


def _as_spelled(wanted: pd.Index, levels: pd.Index) -> pd.Index:
    """Return the level that a constant means. Reading a file rewrites a level <0,5 as <0.5."""
    if wanted.isin(levels).all() or not Numerals(wanted).readable.any():
        return wanted
    same = rewritten_from(levels, wanted)[:, 0]
    return levels[same] if same.sum() == 1 else wanted


def _extremes(numbers: Numbers) -> list[np.ndarray]:
    """Return the extremes that each true value may have: just beyond its limit, and far beyond."""
    if numbers.side is None:
        return [numbers.values]
    far = numbers.values + 1e300 * numbers.side
    return [np.nextafter(numbers.values, far), far]


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the three-valued "or": one true operand settles it, and else missing stays missing."""
    return np.where((first == 1) | (second == 1), 1.0, first + second)


def _is_words(column: Column) -> bool:
    """Whether a column holds any text that is not a number, a truth value or a date."""
    if isinstance(column, Numbers):
        return False
    levels = column.used().levels
    words = levels[np.isnan(level_numbers(levels))]
    return any(word.lower() not in TRUE_FALSE and not looks_like_date(word) for word in words)
