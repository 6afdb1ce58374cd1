"""Model files and plain descriptions: they come back whole, or give a DataError."""

import json
from dataclasses import fields

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jc_jax as jc
from jc_jax.guards import limits

TOML = """\
id = "id"
time = "seen"
event_time = "end"
event = "status > 0"
grid = [0, 1, 2.5]
baseline = ["early", "late"]
covariates = ["age"]
origin = 2020-03-14
unit = "years"

[[markers]]
expression = "log(bili)"
random = ["intercept", "knot 1"]
trend = {kind = "natural_spline", knots = [1]}
association = ["value", {form = "slope", lag = 0.5, interaction = "sex"}]

[[markers]]
expression = "albumin"
trend = {kind = "polynomial", degree = 2}
"""
MODEL = jc.JointModel(
    [
        jc.Marker(
            "log(bili)",
            random=["intercept", "knot 1"],
            trend=jc.NaturalSpline([1]),
            association=["value", jc.Association("slope", lag=0.5, interaction="sex")],
        ),
        jc.Marker("albumin", trend=jc.Polynomial(2)),
    ],
    id="id",
    time="seen",
    event_time="end",
    event="status > 0",
    grid=[0, 1, 2.5],
    baseline=["early", "late"],
    covariates="age",
    origin="2020-03-14",
    unit="years",
)
FUZZ = settings(derandomize=True, deadline=None, database=None, max_examples=400)
KEYS = [field.name for kind in (jc.JointModel, jc.Marker, jc.Association) for field in fields(kind)]
WORDS = st.sampled_from([*KEYS, "kind", "knots", "degree", "broken_line", "value", "intercept"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.dates() | st.text() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.toml"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.JointModel.from_toml(path)

    return read


def places(value):
    """Every list or table in a description, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def is_sound(build, content):
    """Whether content gives a model that can be saved, or else a printable DataError."""
    try:
        model = build(content)
    except jc.DataError as error:
        return str(error).isprintable() and len(str(error)) < 2000
    return jc.JointModel.from_dict(json.loads(json.dumps(model.to_dict()))) == model


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_file_gives_the_model(read, encoding, ending):
    assert read(TOML.replace("\n", ending).encode(encoding)) == MODEL


def test_a_model_comes_back_from_json():
    assert jc.JointModel.from_dict(json.loads(json.dumps(MODEL.to_dict()))) == MODEL


@FUZZ
@given(st.integers(0, len(list(places(MODEL.to_dict()))) - 1), VALUES)
def test_any_value_in_any_place_gives_a_model_or_a_data_error(place, value):
    description = MODEL.to_dict()
    holder, key = list(places(description))[place]
    holder[key] = value
    assert is_sound(jc.JointModel.from_dict, description)


@FUZZ
@given(
    st.integers(0, len(TOML)),
    st.integers(0, 12),
    st.binary(max_size=4) | st.text("[]{}=.,\"'\n\\ 19e-inf", max_size=6).map(str.encode),
)
def test_any_damage_gives_a_model_or_a_data_error(read, start, length, patch):
    assert is_sound(read, TOML[:start].encode() + patch + TOML[start + length :].encode())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOML + 'link = "logit"', "keys go above the first"),
        ('links = "logit"\n' + TOML, "no option 'links'"),
        (TOML.replace('id = "id"', ""), "lacks 'id'"),
        (TOML.replace("polynomial", "wavelet"), "polynomial, broken_line, natural_spline"),
        ("id = id", "not valid TOML.*line 1"),
        ("id = 'é'".encode("cp1252"), "not UTF-8"),
        ("grid = " + "[" * 5000, "nested deeper"),
        ("a." * 50_000 + "a = 1", "nested deeper"),
        ("[" + "a." * 200_000 + "a]", "nested deeper"),
        ("x = {y = 1, " + "a." * 200_000 + "a = 1}", "nested deeper"),
        ("grid = " + "9" * 5000, "not valid TOML"),
        ("grid = 0x" + "f" * 5000, "too large"),
        ("#" * (limits.MAX_MODEL_FILE_BYTES + 1), "Is it the data file"),
    ],
    ids=lambda text: repr(text[-20:]),
)
def test_a_bad_file_is_named_with_its_fault(read, content, message):
    with pytest.raises(jc.DataError, match=rf"model\.toml.*{message}"):
        read(content)


def test_a_missing_file_is_a_data_error(tmp_path):
    with pytest.raises(jc.DataError, match="cannot be opened"):
        jc.JointModel.from_toml(tmp_path / "absent.toml")


def test_code_in_a_model_file_does_not_run(read, tmp_path):
    trace = tmp_path / "trace"
    code = f"__import__('pathlib').Path('{trace.as_posix()}').touch()"
    model = read(TOML.replace('"seen"', json.dumps(code)))
    with pytest.raises(jc.DataError, match="not one of the functions"):
        model.check(jc.datasets.pbc())
    assert not trace.exists()
