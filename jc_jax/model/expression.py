"""The small language in which a model names its columns.

Model files travel between people, so Python never sees this text. The parser below can build
only the four kinds of node defined here, and `jc_jax.data.tables.evaluate` maps them to NumPy.
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING
from jc_jax.guards.text import quote

FUNCTIONS = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor"], (1,)),
    **dict.fromkeys(["min", "max", "date"], (2,)),
    "factor": (1, 2),
}
"""For each function, the numbers of arguments that it may be given."""
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>[^\W\d][\w.]*)
      | `(?P<column>[^`]+)`
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<sign>\*\*|[=!<>]=|\S)""",
    re.VERBOSE,
)
_SYNONYMS = {"^": "**", "&": "and", "|": "or", "!": "not", "~": "not"}
_TRUTHS = {"True": 1.0, "TRUE": 1.0, "true": 1.0, "False": 0.0, "FALSE": 0.0, "false": 0.0}
# How tightly each operator binds, from the loosest.
# As in R, & and | bind more loosely than comparisons: "a > 0 & b > 0" means what it seems to.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys([*COMPARISONS, "in"], _COMPARE),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
    "**": _POWER,
}


@dataclass(frozen=True)
class Name:
    """The name of a column."""

    name: str


@dataclass(frozen=True)
class Number:
    """A finite number. True and false are 1 and 0."""

    value: float


@dataclass(frozen=True)
class Text:
    """Text that was written in quotes."""

    value: str


@dataclass(frozen=True)
class Operation:
    """An operator, or one of `FUNCTIONS`, with its operands."""

    operator: str
    operands: tuple["Node", ...]
    depth: int
    """The height of the tree from this node down, which is limited to `MAX_NESTING`."""


Node = Name | Number | Text | Operation


def names(node: Node) -> list[str]:
    """List the distinct columns that an expression reads."""
    if isinstance(node, Operation):
        return list(dict.fromkeys(name for operand in node.operands for name in names(operand)))
    return [node.name] if isinstance(node, Name) else []


def check_text(text: object, role: str) -> str:
    """Check that a column's name or an expression is text, neither blank nor too long.

    It is not parsed here, because any text may turn out to be the name of a column. `role` begins
    the message of a refusal.
    """
    if not isinstance(text, str) or not text.strip():
        raise DataError(
            f"{role} must be a column's name or an expression, in quotes, not {quote(text)}."
        )
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise DataError(
            f"{role} has {len(text):,} characters, and the limit is {MAX_EXPRESSION_LENGTH:,}. "
            "Compute it as a column of the table."
        )
    return str(text)


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """Turn text into a checked syntax tree, or raise `DataError`."""
    parser = _ExpressionParser(check_text(text, "An expression"))
    node = parser.expression(0, 0)
    parser.expect("")
    return node


def _tokens(text: str) -> list[tuple[str, str]]:
    """Split text into pairs of a kind (a group of `_TOKEN`) and a value, then an empty sign."""
    tokens = []
    for match in _TOKEN.finditer(unicodedata.normalize("NFC", text)):
        kind = str(match.lastgroup)
        value = match[kind]
        if kind == "sign" or (kind == "word" and value in ("and", "or", "not", "in")):
            kind, value = "sign", _SYNONYMS.get(value, value)
        tokens.append((kind, value))
    return [*tokens, ("sign", "")]


class _ExpressionParser:
    """A parser of one expression, by the method of precedence climbing.

    Its methods read tokens from `position` on. Their `depth` counts the levels of recursion, which
    is limited so that no text can exhaust Python's stack.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _tokens(text)
        self.position = 0

    @property
    def sign(self) -> str | None:
        """The next token if it is an operator, a bracket or another sign, and otherwise None."""
        kind, value = self.tokens[self.position]
        return value if kind == "sign" else None

    def accept(self, sign: str) -> bool:
        """Move past the next token if it is this sign, and say whether it was."""
        is_next = self.sign == sign
        self.position += is_next
        return is_next

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            self.unexpected()

    def fail(self, cause: str) -> NoReturn:
        raise DataError(f"Cannot read the expression {quote(self.text)}: {cause}")

    def unexpected(self) -> NoReturn:
        if self.sign == "":
            self.fail("it ends too soon. Check its brackets and its last operator.")
        if self.sign == "=":
            self.fail("write == to compare.")
        self.fail(
            f"{quote(self.tokens[self.position][1])} is out of place. A column whose name has "
            "spaces or signs goes in backticks, as in log(`serum bili`)."
        )

    def check_depth(self, depth: int) -> None:
        if depth > MAX_NESTING:
            self.fail(f"it is more than {MAX_NESTING} operations deep. Compute it as a column.")

    def build(self, operator: str, *operands: Node) -> Operation:
        depth = 1 + max(node.depth if isinstance(node, Operation) else 0 for node in operands)
        self.check_depth(depth)
        return Operation(operator, operands, depth)

    def expression(self, floor: int, depth: int) -> Node:
        """Read an operand, then every operator that binds more tightly than `floor`."""
        self.check_depth(depth)
        left = self.operand(depth + 1)
        while (binding := _BINDING.get(operator := self.sign or "", 0)) > floor:
            self.position += 1
            if operator == "in":
                closing = "]" if self.accept("[") else ")"
                if closing == ")":
                    self.expect("(")
                left = self.build("in", left, *self.arguments(closing, depth + 1))
            else:
                right = self.expression(_SIGN if operator == "**" else binding, depth + 1)
                left = self.build(operator, left, right)
            if binding == _COMPARE == _BINDING.get(self.sign or ""):
                self.fail("join two comparisons with 'and', as in 0 < x and x < 5.")
        return left

    def operand(self, depth: int) -> Node:
        """Read a literal, a column, a call, an expression in brackets, or a unary operation."""
        if self.accept("("):
            node = self.expression(0, depth)
            self.expect(")")
            return node
        if self.accept("not"):
            return self.build("not", self.expression(_NOT, depth))
        for sign in "+-":
            if self.accept(sign):
                return self.build(sign, Number(0.0), self.expression(_SIGN, depth))
        kind, value = self.tokens[self.position]
        if kind == "sign":
            self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(value)):
                self.fail(f"{quote(value)} is too large a number.")
            return Number(float(value))
        if kind == "text":
            if re.search("[\ud800-\udfff]", value):  # a byte that the terminal could not decode
                self.fail(f"{quote(value[1:-1])} is not valid text. Type it again in UTF-8.")
            return Text(value[1:-1])
        if kind == "word" and self.accept("("):
            return self.call(value, depth)
        return Number(_TRUTHS[value]) if kind == "word" and value in _TRUTHS else Name(value)

    def call(self, function: str, depth: int) -> Node:
        """Read and check a function's arguments, after its opening bracket."""
        if function not in FUNCTIONS:
            self.fail(f"{quote(function)} is not one of the functions {', '.join(FUNCTIONS)}.")
        arguments = self.arguments(")", depth)
        if len(arguments) not in FUNCTIONS[function]:
            wanted = " or ".join(map(str, FUNCTIONS[function]))
            self.fail(f"{function} takes {wanted} argument(s), not {len(arguments)}.")
        if function in ("date", "factor") and any(names(node) for node in arguments[1:]):
            self.fail(f"the second argument of {function} goes in quotes.")
        return self.build(function, *arguments)

    def arguments(self, closing: str, depth: int) -> list[Node]:
        """Read expressions with commas between them, and then the `closing` bracket."""
        nodes = [self.expression(0, depth)]
        while self.accept(","):
            nodes.append(self.expression(0, depth))
        self.expect(closing)
        return nodes
