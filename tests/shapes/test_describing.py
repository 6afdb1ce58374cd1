"""Shapes in Python, in the model file and as flags, and what each refuses."""

import json

import pytest

import jc_jax as jc
from jc_jax import Association, Covariate, Marker, cli
from jc_jax.errors import DataError
from jc_jax.model.typed import typed

PBC, X = jc.datasets.pbc(), "log(bili)"
COLUMNS = {"id": "id", "time": "day", "event_time": "futime", "event": "status == 2"}
STEP, SQUARE = jc.Piecewise([1500]), Association(shape="quadratic")
OPTIONS = [
    Association(shape="spline", lag=30, interaction="sex"),
    Association("slope", shape=jc.BrokenLine([0])),
    Association(shape=jc.NaturalSpline([1], boundary=[0, 3]), over_time=STEP),
    Association("change", window=365),
    Covariate("age", shape=jc.Spline([45, 55]), over_time=jc.Spline(), label="Age"),
]


def model(markers=X, **options):
    return jc.JointModel(markers, **COLUMNS, **options)


def marker(*forms, expression=X, **options):
    return Marker(expression, association=list(forms), **options)


@pytest.mark.parametrize("option", OPTIONS, ids=typed)
def test_an_option_can_be_typed_as_it_is_advised_and_survives_the_model_file(option):
    assert eval(typed(option), vars(jc)) == option
    is_covariate = isinstance(option, Covariate)
    given = model(covariates=option) if is_covariate else model(marker(option), covariates="sex")
    assert jc.JointModel.from_dict(json.loads(json.dumps(given.to_dict()))) == given


def test_a_covariate_with_no_options_is_its_expression():
    assert model(covariates=Covariate("age")).to_dict() == model(covariates="age").to_dict()


def check(markers=X, method=None, **options):
    given = model(markers, **options)
    return given.fit(PBC, method=method) if method else given.check(PBC)


GRID = {"grid": [0, 1500, 3000]}
REFUSED = {
    "Unknown shape 'cubic'": lambda: Association(shape="cubic"),
    "Unknown shape 'measured'": lambda: Covariate("age", shape="measured"),
    "A window belongs to": lambda: Association(window=2),
    "more than zero": lambda: Association("average", window=0),
    "takes no shape": lambda: Association("random_slope", shape="spline"),
    "leave out shared": lambda: Association(shape="spline", shared="liver"),
    "leave out shape='measured'": lambda: marker(Association(shape="measured")),
    "includes the straight line": lambda: marker("value", SQUARE),
    "belongs to the covariates of a hazard": lambda: Marker(
        X, covariates=Covariate("age", over_time=STEP)
    ),
    "takes bare expressions": lambda: Marker(X, trend_covariates=Covariate("age", shape="spline")),
    "is a square": lambda: model(marker(Association(interaction=X))),
    "Multiply a plain form": lambda: model(
        [marker(Association(shape="spline", interaction="albumin")), "albumin"]
    ),
    "is a category": lambda: check(covariates=Covariate("sex", shape="quadratic")),
    "only 2 distinct values": lambda: check(covariates=Covariate("trt", shape="quadratic")),
    "no room for its knots": lambda: check(covariates=Covariate("trt", shape="spline")),
    "strictly between": lambda: check(marker(Association(shape=jc.BrokenLine([20])))),
    "Calibration takes straight effects": lambda: check(marker(SQUARE), "calibration", **GRID),
    "'naive' takes straight effects": lambda: check(
        X, "naive", covariates=Covariate("age", over_time=STEP), **GRID
    ),
    "penalty": lambda: check([marker(SQUARE), "albumin"], jc.Exact(penalty="lasso")),
    "leaves knots to the data": lambda: jc.simulate(50, marker(Association(shape="spline"))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_with_its_cause(message):
    with pytest.raises(DataError, match=message):
        REFUSED[message]()


def test_check_shows_where_the_knots_will_be():
    ages = PBC.drop_duplicates("id").age.quantile([0.01, 0.25, 0.5, 0.75, 0.99])
    shown = " ".join(str(check(covariates=Covariate("age", shape="spline"))).split())
    assert all(f"{age:.0f}" in shown for age in ages)


@pytest.fixture
def command(tmp_path, capsys):
    PBC.to_csv(tmp_path / "pbc.csv", index=False)
    flags = [
        word for key, value in COLUMNS.items() for word in (f"--{key}".replace("_", "-"), value)
    ]
    flags += ["--marker", X, "--covariate", "age", "--covariate", "trt"]
    flags += ["--method", "observed", "--bootstrap", "0"]
    return lambda *words: (
        cli.run(["fit", str(tmp_path / "pbc.csv"), *flags, *words]),
        *capsys.readouterr(),
    )


def test_the_flags_give_pythons_fit(command):
    shapes = ["--shape", f"{X}=spline", "--shape", "age=broken_line:50"]
    status, out, _ = command(*shapes, "--over-time", "trt=piecewise:1500")
    covariates = [Covariate("age", shape=jc.BrokenLine([50])), Covariate("trt", over_time=STEP)]
    same = model(marker(Association(shape="spline")), covariates=covariates)
    assert (status, out) == (0, f"{same.fit(PBC, method='observed', bootstrap=0)}\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--shape", "spline"], "names no marker and no covariate"),
        (["--shape", "albumin=spline"], "names no marker and no covariate"),
        (["--shape", "age=wiggly"], "Unknown shape"),
        (["--over-time", "trt=piecewise:soon"], "must be numbers"),
    ],
)
def test_a_wrong_flag_is_refused(command, words, message):
    status, out, err = command(*words)
    assert (status, out) == (2, "")
    assert message in " ".join(err.split())
