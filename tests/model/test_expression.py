"""The parser reads what Python would, and anything else is a DataError."""

import ast

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jc_jax import DataError
from jc_jax.guards import limits
from jc_jax.model.expression import FUNCTIONS, Name, Number, Operation, Text, names, parse

SIGNS = ["+", "-", "*", "/", "**", "==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in"]
PIECES = [*SIGNS, *FUNCTIONS, *"()[],.'\"`=^&|!~@:;\\\n\0 x1", "1e999", "lambda", "__import__"]
PYTHON = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


def shape(node):
    if isinstance(node, Operation):
        return (node.operator, *map(shape, node.operands))
    return node.name if isinstance(node, Name) else node.value


def pythons_shape(node):
    match node:
        case ast.BinOp(left, operator, right):
            return PYTHON[type(operator)], pythons_shape(left), pythons_shape(right)
        case ast.UnaryOp(operator, operand):
            return PYTHON[type(operator)], 0, pythons_shape(operand)
        case ast.Call(function, [argument]):
            return function.id, pythons_shape(argument)
    return node.id if isinstance(node, ast.Name) else node.value


def is_listed(node):
    if not isinstance(node, Operation):
        return isinstance(node, Name | Number | Text)
    return node.operator in [*SIGNS, *FUNCTIONS] and all(map(is_listed, node.operands))


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "1e-3"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(SIGNS[:5]), part).map(" ".join),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "log({})"]), part),
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, database=None)
@given(ARITHMETIC)
def test_arithmetic_binds_as_in_python(text):
    assert shape(parse(text)) == pythons_shape(ast.parse(text, mode="eval").body)


@settings(derandomize=True, deadline=None, database=None, max_examples=600)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_listed_operations_or_a_printable_data_error(text):
    try:
        sound = is_listed(parse(text))
    except DataError as error:
        sound = str(error).isprintable()
    assert sound


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("a > 0 & b > 0 | !c", "((a > 0) and (b > 0)) or (not c)"),
        ("not a == 1", "not (a == 1)"),
        ("x^2", "x ** 2"),
        ("a == TRUE", "a == 1"),
        ("a in (1, 2)", "a in [1, 2]"),
        ("a\u00a0> 0", "a > 0"),
    ],
)
def test_the_spellings_of_r_and_python_agree(text, meaning):
    assert parse(text) == parse(meaning)


def test_names_may_have_dots_accents_and_backticks():
    text = "log.grad + `Visit day` / a\u0302ge + max(log.grad, `in`)"
    assert names(parse(text)) == ["log.grad", "Visit day", "âge", "in"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("status = 2", "write == to compare"),
        ("log(x", "ends too soon"),
        ("log(serum bili)", "backticks"),
        ("ln(x)", "not one of the functions log, "),
        ("log(x, 2)", "log takes 1 argument"),
        ("0 < x < 5", "with 'and'"),
        ("x * 1e999", "too large"),
        ("factor(arm, placebo)", "goes in quotes"),
        ("x" * (limits.MAX_EXPRESSION_LENGTH + 1), "the limit is 2,000"),
        ("(" * 900 + "x" + ")" * 900, "100 operations deep"),
        ("-" * 1900 + "x", "100 operations deep"),
        ("x" + "+x" * 900, "100 operations deep"),
        ("x" + "^x" * 900, "100 operations deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(DataError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "open('a', 'w')", "x.mean()", "x[0]", "(lambda: 1)()", "[y for y in x]"],
)
def test_python_is_not_understood(text):
    with pytest.raises(DataError, match="Cannot read the expression"):
        parse(text)
