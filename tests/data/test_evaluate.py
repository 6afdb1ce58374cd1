"""What expressions give on a table."""

import random

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jc_jax import DataError
from jc_jax.data.tables.records import Records
from jc_jax.model.expression import COMPARISONS, FUNCTIONS

NA = np.nan
TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "x": [1, 4, NA, 0.5],
        "flag": [0, 1, 1, NA],
        "arm": ["drug", " placebo", "NA", "drug"],
        "typed": ["1.5", "−2", ".", "1e2"],
        "day": ["2020-01-01", "2020-03-01", None, "2021-01-01"],
        "empty": [None] * 4,
        "a-b": [7, 7, 8, 8],
        "Visit Day": [0, 1, 2, 3],
        "site": ["Gen\u00e8ve", "Gene\u0300ve", "Bern", "Bern"],
    }
)


def evaluate(text, table=TABLE):
    return Records(table, None, "id").by_visit(text, "marker").numbers(dates=True).values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log2(x) + sqrt(x)", [1, 4, NA, 0.5**0.5 - 1]),
        ("log10(x) + log1p(x) - exp(-x)", np.log10(TABLE.x) + np.log1p(TABLE.x) - np.exp(-TABLE.x)),
        ("max(min(x, 2), 0.75)", [1, 2, NA, 0.75]),
        ("abs(floor(-x))", [1, 4, NA, 1]),
        ("x ^ 0", [1, 1, NA, 1]),
        ("x >= 1", [1, 1, NA, 0]),
        ("x > 2 or flag", [0, 1, 1, NA]),
        ("x > 2 and flag", [0, 1, NA, 0]),
        ("not flag", [1, 0, 0, NA]),
        ("x in (1, 0.5)", [1, 0, NA, 1]),
        ("arm == 'placebo'", [0, 1, NA, 0]),
        ("'drug' != arm", [0, 1, NA, 0]),
        ("site == 'Gene\u0300ve'", [1, 1, 0, 0]),
        ("typed * 2", [3, -4, NA, 200]),
        ("day - '2020-01-01'", [0, 60, NA, 366]),
        ("day < '2020-06-01'", [1, 1, NA, 0]),
        ("a-b", [7, 7, 8, 8]),
        ("`a-b` - `visit  day`", [7, 6, 6, 5]),
    ],
)
def test_an_expression_has_its_value_and_missing_stays_missing(text, expected):
    assert_allclose(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(flag)", r"'flag' gives log a zero.*row 0 of subject 1.*log\(x \+ 1\)"),
        ("x / flag", "division by zero"),
        ("sqrt(typed)", "negative value for 1 row .row 1 "),
        ("exp(1000 * x)", "too large"),
        ("arm + 1", "'arm' holds text that is not a number"),
        ("arm == 'Drug'", "the table spells it 'drug'"),
        ("arm == 1", "not a number"),
        ("day / 7", "applies / to a date"),
        ("day > 5", "compares a date with a number"),
        ("x and flag", "must be 0/1"),
        ("log(typd)", "no column 'typd' in visits. Did you mean 'typed'"),
        ("3", "no column '3'"),
    ],
)
def test_a_fault_names_the_column(text, message):
    with pytest.raises(DataError, match=message):
        evaluate(text)


def test_an_exact_name_wins_and_a_doubtful_one_is_refused():
    table = pd.DataFrame({"id": [1], "CRP": [2], "Crp": [3]})
    assert evaluate("Crp", table) == [3]
    with pytest.raises(DataError, match="2 columns that could be 'crp'"):
        evaluate("crp", table)


ATOMS = [*(f"`{name}`" for name in TABLE), "0", "1e300", "'drug'", "''", "'dmy'", "'2020-01-01'"]
FORMS = [f"({{}} {sign} {{}})" for sign in [*"+-*/^&|", *COMPARISONS]] + ["(!{})", "({} in [{}])"]
FORMS += [f"{name}({', '.join(['{}'] * n)})" for name, sizes in FUNCTIONS.items() for n in sizes]


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(
    st.recursive(
        st.sampled_from(ATOMS),
        lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part),
        max_leaves=5,
    )
)
def test_any_expression_gives_a_finite_or_missing_number_a_row_or_a_data_error(text):
    try:
        values = evaluate(text)
    except DataError:
        return
    assert values.shape == (4,)
    assert not np.isinf(values).any()


PIECES = [*ATOMS, *TABLE, *COMPARISONS, *FUNCTIONS, *(f"{name}(" for name in FUNCTIONS)]
PIECES += [*"+-*/^&|!~()[],.'\"`=<≤−²٣é\0\n\ud800", "and", "or", "not", "in", "TRUE", "1e999"]
PIECES += ["'<1'", "'1,5'", "'inf'", "'excel'", "'NA'", "' '", "'9999-99-99'", "'\ud800'", "1e-320"]


def random_text(rng, depth=3):
    """An expression, in which any part may be swapped for a stray piece or a random character."""
    if rng.random() < 0.06:
        return rng.choice([rng.choice(PIECES), chr(rng.randrange(0x3000))])
    if depth == 0 or rng.random() < 0.35:
        return rng.choice([*ATOMS, *(piece for piece in PIECES if piece.startswith("'"))])
    return rng.choice(FORMS).format(random_text(rng, depth - 1), random_text(rng, depth - 1))


@pytest.mark.filterwarnings("error")
def test_random_text_ends_in_a_value_or_a_data_error():
    rng, records, values = random.Random(0), Records(TABLE, None, "id"), 0
    for _ in range(1000):
        soup = rng.choice(["", " "]).join(rng.choices(PIECES, k=rng.randint(1, 6)))
        text = rng.choice([soup, random_text(rng), random_text(rng)])
        try:
            expression = records.by_visit(text, "marker")
            expression = rng.choice([expression, expression.with_limits(), expression.as_flag()])
            column = rng.choice([expression.value, expression.numbers])()
        except DataError:
            continue
        assert column.missing.shape == (4,), text
        values += 1
    assert values > 100


def test_a_level_is_found_by_the_spelling_that_it_had_in_the_file():
    table = pd.DataFrame({"id": [1, 2, 3], "band": ["<0.5", "high", "250.00"]})
    assert evaluate("band == '<0,5'", table).tolist() == [1, 0, 0]
    assert evaluate("band == '250.0'", table).tolist() == [0, 0, 0]
