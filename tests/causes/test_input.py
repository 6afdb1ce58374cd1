"""How competing causes are described, read and refused."""

import pickle

import numpy as np
import pytest

import jc_jax as jc
from jc_jax.cli.model_flags import ModelFlags
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.methods import as_method

CAUSES = {"transplant": "status == 1", "death": "status == 2"}
PBC = jc.datasets.pbc()


def model(event=CAUSES, markers=("log(bili)", "albumin"), **options):
    columns = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
    return jc.JointModel(markers, **columns, event=event, **options)


def with_cause(expression, **options):
    return {"rare": jc.Cause(expression, **options), "death": "status == 2"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 4, "link": "probit"}, "could add up to more than one"),
        ({"event_after": "day"}, "cannot be combined with competing causes"),
        ({"event": {}}, "must name 1 to 10 causes"),
        ({"event": {1: "status == 1", 2: "status == 2"}}, "named by text"),
        ({"event": with_cause("status == 1", markers="bili")}, "'rare': the model has no marker"),
        ({"event": with_cause("status == 1", baseline="interval")}, "'rare': With no grid"),
        ({"event": {"death": jc.Cause("status == 2", covariates="age")}}, "A single cause has"),
    ],
)
def test_a_model_that_cannot_work_is_refused(options, message):
    with pytest.raises(jc.DataError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": with_cause("status > 0")}, r"140 subjects \(1, 3.*'rare' and 'death'"),
        ({"event": with_cause("status == 3")}, "'rare': There are no events"),
        (
            {"event": with_cause("id == 5")},
            "'rare': There cannot be an estimate from 1 event for 2",
        ),
        ({"grid": [0, 0.5, 1]}, "'transplant': There is no event within"),
        ({"baseline": jc.Piecewise([1])}, r"'transplant': There is no event in \(0, 1\]"),
        ({"strata": "status == 1"}, "'transplant': There is no event in the stratum"),
    ],
)
def test_bad_data_are_refused_by_the_name_of_the_cause(options, message):
    with pytest.raises(jc.DataError, match=message):
        model(**options).check(PBC)


def test_few_events_and_an_empty_interval_are_warned_of_by_name():
    found = model(grid=[0, 1, 2, 4], covariates="age").check(PBC)
    assert [text[:59] for text in found.warnings] == [
        "For the cause 'transplant': There are only 11 events for 3 ",
        "For the cause 'transplant': There is no event in the interv",
    ]
    first = PBC.drop_duplicates("id")
    years = [first.futime[first.status == code] / 365.25 for code in (1, 2)]
    assert np.array_equal(
        found.usage.cause_events, [np.histogram(t, [0, 1, 2, 4])[0] for t in years]
    )


def test_check_lists_the_codes_that_count_as_censoring():
    table = PBC.assign(status=PBC.status.where(PBC.id > 2, 9))
    assert "Counted as censored: status is '0' (142) and '9' (2)." in str(model().check(table))


def test_a_rare_cause_gets_fewer_knots():
    assert [len(own) - 2 for own in prepare(model(), PBC).coding.cause_knots] == [1, 3]


def test_the_defaults_follow_the_number_of_causes():
    several, one = model(grid=4), model({"death": "status == 2"}, grid=4)
    assert (several.link, as_method(None, several).name) == ("cloglog", "exact")
    assert (one.link, as_method(None, one).name) == ("probit", "calibration")
    with pytest.raises(jc.DataError, match="cannot take competing causes"):
        several.fit(PBC, method="naive")


def test_causes_go_through_a_file_a_pickle_and_the_command(tmp_path):
    rare = with_cause(
        "status == 1", markers="albumin", baseline=jc.Piecewise([4]), covariates="age"
    )
    path = tmp_path / "model.toml"
    path.write_text(
        """
        markers = ["log(bili)", "albumin"]
        id = "id"
        time = "day / 365.25"
        event_time = "futime / 365.25"
        [event]
        rare.expression = "status == 1"
        rare.markers = ["albumin"]
        rare.baseline = {kind = "piecewise", knots = [4]}
        rare.covariates = ["age"]
        death = "status == 2"
        """
    )
    read = jc.JointModel.from_toml(path)
    assert read == model(rare) == jc.JointModel.from_dict(read.to_dict())
    assert hash(pickle.loads(pickle.dumps(read))) == hash(read)
    assert model() != model(dict(reversed(CAUSES.items())))
    flags = {"event": ["transplant: status == 1", "death: status == 2"], "model": [str(path)]}
    assert ModelFlags(**flags, grid="4").single() == model(grid=4)
    found = ModelFlags(**flags, baseline="spline:2,4", entry="trt", strata="sex").single()
    assert found == model(baseline=jc.Spline([2, 4]), entry="trt", strata="sex")
    with pytest.raises(jc.DataError, match="a name of its own"):
        ModelFlags(event=["status == 1", "status == 2"], model=[str(path)]).single()
