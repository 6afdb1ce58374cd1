"""Markers as people type them, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jc_jax as jc
from jc_jax.cli.model_flags import ModelFlags
from jc_jax.data.prepare.pipeline import prepare, prepare_histories
from jc_jax.fitting import fit_quietly
from tests.families.dense import COLUMNS, model_of

GRID = {"grid": range(5)}


@pytest.fixture
def visits():
    table = jc.simulate(60, 2, seed=3, time_varying={"batch": "switch"})
    grade = np.searchsorted([0, 1.5], table.x1)
    return table.assign(
        grade=grade, sign=(table.x2 > 0.5) * 1, crp=np.exp(table.x1).round(2) + 0.01
    )


def read(marker, visits, **options):
    """The study, and one marker's measurements in the order of the table."""
    study = prepare(model_of(marker, **options), visits)
    series = study.histories.measurements[0]
    return study, series.take(np.lexsort((series.time, study.histories.ids[series.subject])))


@pytest.mark.parametrize(
    "spelling",
    [[False, True], ["no", "yes"], ["N", "Y"], ["FALSE", "TRUE"], ["0", "1"], [0.0, 1.0]],
)
@pytest.mark.parametrize("family", ["binary", "ordinal"])
def test_yes_and_no_are_read_as_typed(visits, spelling, family):
    typed = visits.assign(sign=np.array(spelling, dtype=object)[visits.sign])
    assert_array_equal(read(jc.Marker("sign", family=family), typed)[1].value, visits.sign)


def test_categories_keep_their_own_order_and_not_the_alphabets(visits):
    names = ["none", "mild", "severe"]
    declared = pd.Categorical.from_codes(
        visits.grade * 2, ["none", "unused", "mild", "rare", "severe"], True
    )
    text = visits.assign(grade=np.array(names)[visits.grade])
    for marker, table in (
        (jc.Marker("grade", family="ordinal"), visits.assign(grade=declared)),
        (jc.Marker("grade", family="ordinal", levels=names), text),
    ):
        study, series = read(marker, table)
        assert study.coding.markers[0].levels == tuple(names)
        assert_array_equal(series.value, visits.grade)
        assert "ordinal: none (" in str(model_of(marker).check(table))
    for table in (text, text.astype({"grade": "category"})):
        with pytest.raises(jc.DataError, match=r"nothing says in which order.*levels="):
            read(jc.Marker("grade", family="ordinal"), table)


def test_levels_are_matched_whatever_their_case_or_decimal_mark(visits):
    for cells, levels in (
        (["None", "MILD", "Severe"], ["none", "mild", "severe"]),
        (["neg", "0.3", ">3.0"], ["Neg", "0,3", ">3,0"]),
        (["a", "A", "b"], ["a", "A", "B"]),
    ):
        table = visits.assign(grade=np.array(cells)[visits.grade])
        study, series = read(jc.Marker("grade", family="ordinal", levels=levels), table)
        assert study.coding.markers[0].levels == tuple(levels)
        assert_array_equal(series.value, visits.grade)


@pytest.mark.parametrize("family", ["binary", "ordinal"])
def test_levels_that_match_no_cell_are_refused(visits, family):
    with pytest.raises(jc.DataError, match=r"has the value '0' and '1'.*are 'low' and 'high'"):
        read(jc.Marker("sign", family=family, levels=["low", "high"]), visits)


def test_a_level_called_none_that_pandas_took_for_empty_is_warned_of(visits):
    table = visits.assign(grade=np.array([None, "Mild", "Severe"])[visits.grade])
    with pytest.warns(jc.DataWarning, match=r"never has the level 'none'.*jc.read_table"):
        read(jc.Marker("grade", family="ordinal", levels=["none", "mild", "severe"]), table)


@pytest.mark.parametrize(("no", "yes"), [("-", "+"), ("−", "+"), ("nein", "ja"), (2, 1)])
def test_both_values_of_a_binary_marker_are_offered_as_the_yes(visits, no, yes):
    table = visits.assign(sign=np.array([no, yes])[visits.sign])
    with pytest.raises(jc.DataError) as caught:
        read(jc.Marker("sign", family="binary"), table)
    assert all(f"sign == {value!r}" in str(caught.value) for value in (no, yes))
    for marker in (
        jc.Marker(f"sign == {yes!r}", family="binary"),
        jc.Marker("sign", family="binary", levels=[no, yes]),
    ):
        assert_array_equal(read(marker, table)[1].value, visits.sign)


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        (["ja", "nein", "nein"], "family='binary'"),
        (["detected", "not detected", "detected"], "family='binary'"),
        (["none", "mild", "severe"], "family='ordinal', and its levels"),
        *(
            ([word, "1.5", "2"], "Write the limit as a number")
            for word in ["<LOD", "BLQ", "bql", "BLOQ", "LLOQ", "BDL", "not detected"]
        ),
        (["haemolysed", "1.5", "2"], "leave them empty"),
    ],
)
def test_words_in_a_normal_marker_get_the_advice_that_fits_them(visits, cells, advice):
    with pytest.raises(jc.DataError, match=advice):
        read("x", visits.assign(x=np.array(cells)[visits.grade]))


def test_numbered_levels_count_as_their_numbers(visits):
    _, series = read(jc.Marker("grade / 2", family="ordinal"), visits)
    assert_array_equal(series.value, visits.grade / 2)


@pytest.mark.parametrize(
    ("family", "column", "value", "fault"),
    [
        ("binary", "sign", 2, "is binary, but has '2'"),
        ("binary", "sign", "maybe", "is binary, but has 'maybe'"),
        ("ordinal", "grade", "n.d.", "has the value 'n.d.'"),
        ("poisson", "grade", -1, "is a count, but has -1"),
        ("negative_binomial", "grade", 2.5, "is a count, but has 2.5"),
        ("poisson", "grade", 1e12, "is a count above"),
        ("poisson", "grade", "<5", "lies beyond a limit"),
        ("student", "crp", "<0.5", "lies beyond a limit"),
    ],
)
def test_a_value_outside_the_family_is_refused_by_its_row(visits, family, column, value, fault):
    wrong = visits.astype({column: object})
    wrong.loc[7, column] = value
    with pytest.raises(jc.DataError, match=rf"{fault}.* 1 row \(row 7 of subject {visits.id[7]}\)"):
        read(jc.Marker(column, family=family), wrong)


def test_a_new_patient_has_the_fitted_levels_and_no_other(visits):
    model = model_of(jc.Marker("grade", family="ordinal"))
    coding, patient = prepare(model, visits).coding, {"id": [1, 1], "time": [0, 1]}
    histories, _ = prepare_histories(model, coding, patient | {"grade": ["2.0", None]}, landmark=1)
    assert histories.measurements[0].value.tolist() == [2]
    with pytest.raises(jc.DataError, match=r"has the value '3'.*levels are '0', '1' and '2'"):
        prepare_histories(model, coding, patient | {"grade": [0, 3]}, landmark=1)


def with_cells(visits, low="<{}", high=">{}"):
    side = (visits.crp > 20) * 1.0 - (visits.crp < 0.5)
    cells = np.select(
        [side < 0, side > 0], [low.format(0.5), high.format(20)], visits.crp.astype(str)
    )
    return visits.assign(crp=cells), visits.crp.clip(0.5, 20), side


@pytest.mark.parametrize(
    "signs", [("<{}", ">{}"), ("< {}", "> {}"), ("<={}", ">={}"), ("≤{}", "≥ {}")]
)
def test_a_cell_beyond_a_limit_is_censored_there_and_counted(visits, signs):
    table, value, side = with_cells(visits, *signs)
    study, series = read("log(crp)", table)
    assert_allclose([series.value, series.side], [np.log(value), side])
    assert study.usage.beyond_limits == (((side < 0).sum(), (side > 0).sum()),)
    said = f"{(side < 0).sum()} below a limit and {(side > 0).sum()} above a limit"
    assert said in str(model_of("log(crp)").check(table))


def test_cells_and_flags_give_the_same_study(visits):
    table, value, side = with_cells(visits)
    flagged = visits.assign(crp=value, low=np.where(side < 0, "yes", "no"))
    marker = jc.Marker("crp", below="low", above="crp >= 20")
    assert read(marker, flagged)[0].fingerprint == read("crp", table)[0].fingerprint
    assert read("crp", flagged)[0].fingerprint != read("crp", table)[0].fingerprint


@pytest.mark.parametrize(
    ("marks", "below", "above"),
    [
        (("<", ">"), "flag == '<'", "'>' == flag"),
        (("<=", "H"), "flag in ('<', '<=')", "flag == 'H' and crp >= 20"),
        ((1, 2), "flag == 1", "flag == 2"),
        (("yes", None), "flag", "crp >= 20"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*which no row has")
def test_a_flag_that_marks_only_the_limits_may_be_empty_elsewhere(visits, marks, below, above):
    _, value, side = with_cells(visits)
    flags = np.array([marks[0], None, marks[1]], dtype=object)[side.astype(int) + 1]
    table = visits.assign(crp=value, flag=flags)
    assert_array_equal(read(jc.Marker("crp", below=below, above=above), table)[1].side, side)


def test_a_new_patient_may_have_no_sign_at_all(visits):
    model = model_of(jc.Marker("crp", below="flag == '<'"))
    coding = prepare(model, visits.assign(flag=np.where(visits.crp < 0.5, "<", ""))).coding
    patient = {"id": [1, 1], "time": [0, 1], "crp": [2, 3], "flag": [np.nan, np.nan]}
    series = prepare_histories(model, coding, patient, landmark=1)[0].measurements[0]
    assert (series.value.tolist(), series.side) == ([2, 3], None)


def test_a_sign_that_the_marker_does_not_name_is_warned_of(visits):
    _, value, side = with_cells(visits)
    table = visits.assign(crp=value, flag=np.array(["<", "", ">"])[side.astype(int) + 1])
    with pytest.warns(jc.DataWarning, match=f"measured for {(side > 0).sum()} rows.*has '>'"):
        read(jc.Marker("crp", below="flag == '<'"), table)


def test_in_a_long_table_a_sign_marks_only_its_own_test(visits):
    long = visits.melt(["id", "time", "event_time", "event"], ["x1", "x2"], "test", "result")
    long["flag"] = np.where(long.result < 0, "<", None)
    table = jc.from_long(long, id="id", time="time", name="test", value="result")
    with pytest.raises(jc.DataError, match=r"another test of the same visit.*'x1_flag'"):
        read(jc.Marker("x1", below="flag == '<'"), table)
    series = read(jc.Marker("x1", below="x1_flag == '<'"), table)[1]
    assert_array_equal(series.side, -1.0 * (visits.x1 < 0))


@pytest.mark.parametrize(
    ("expression", "direction"),
    [
        ("sqrt(crp + 1) * 10", 1),
        ("crp ** 2 / (1 + time)", 1),
        ("-log10(crp)", -1),
        ("1 / crp", -1),
        ("crp ** -0.5", -1),
        ("3 - crp", -1),
    ],
)
def test_a_limit_follows_a_transform_that_rises_or_falls(visits, expression, direction):
    table, _, side = with_cells(visits)
    assert_array_equal(read(expression, table)[1].side, direction * side)


@pytest.mark.parametrize("expression", ["abs(crp - 1)", "crp - crp / 2", "floor(crp)"])
def test_a_transform_that_may_do_either_is_refused(visits, expression):
    with pytest.raises(jc.DataError, match="does not rise or fall steadily"):
        read(expression, with_cells(visits)[0])


def test_a_comparison_takes_a_limit_only_if_that_settles_it(visits):
    table, *_ = with_cells(visits)
    assert_array_equal(
        read(jc.Marker("crp >= 0.5", family="binary"), table)[1].value, visits.crp >= 0.5
    )
    with pytest.raises(jc.DataError, match="cannot be decided"):
        read(jc.Marker("crp > 0.3", family="binary"), table)


@pytest.mark.parametrize(("decimal", "separator"), [(".", ","), (",", ";")])
def test_limits_are_read_from_a_file_with_either_decimal_mark(visits, tmp_path, decimal, separator):
    table, value, side = with_cells(visits)
    table["crp"] = table.crp.str.replace(".", decimal)
    table.to_csv(tmp_path / "visits.csv", sep=separator, decimal=decimal, index=False)
    series = read("crp", jc.read_table(tmp_path / "visits.csv"))[1]
    assert_allclose([series.value, series.side], [value, side])


@pytest.mark.parametrize(("cell", "other"), [(">750,000", "1.5"), (">750.000", "1,5")])
def test_thousands_in_a_limit_follow_the_files_decimal_mark(tmp_path, cell, other):
    (tmp_path / "load.csv").write_text(f"id;load\n1;{cell}\n2;{other}\n3;2\n")
    assert jc.read_table(tmp_path / "load.csv").load.tolist() == [">750000", "1.5", "2"]


def test_a_limit_that_could_be_read_in_two_ways_is_refused(visits):
    with pytest.raises(jc.DataError, match=r"'>1,250'.*decimal point and no commas"):
        read("crp", visits.assign(crp=visits.crp.astype(object).mask(visits.index == 3, ">1,250")))


@pytest.mark.parametrize(
    ("marker", "fault"),
    [
        (jc.Marker("crp", below="crp < 1", above="crp < 2"), "both below and above"),
        (jc.Marker("crp", below="crp > 0"), "has no measured value"),
        (jc.Marker("crp", below="crp <= gap + 1"), "below or above is missing for 1 row"),
        (jc.Marker("crp", below="gap"), "below or above is missing for 1 row"),
        (jc.Marker("crp", visit_covariates="gap"), "visit covariate 'gap' is missing for 1 row"),
        (jc.Marker("crp", visit_covariates="2 * time"), "'2 \\* time' and 'time' are collinear"),
    ],
)
def test_limits_and_visit_covariates_that_cannot_be_used_are_refused(visits, marker, fault):
    with pytest.raises(jc.DataError, match=fault):
        read(marker, visits.assign(gap=visits.batch.mask(visits.index == 5)))


def test_a_visit_covariate_far_from_zero_is_warned_of(visits):
    with pytest.warns(jc.DataWarning, match="Subtract a usual value"):
        read(jc.Marker("crp", visit_covariates="2000 + batch"), visits)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"family": "gamma"}, "Unknown family"),
        ({"family": "poisson", "below": "low"}, "only a normal marker"),
        ({"below": 0.5}, "true or false"),
        ({"levels": ["a", "b"]}, "need family='ordinal'"),
        ({"family": "ordinal", "levels": ["a", "a"]}, "more than once"),
        ({"covariates": "z", "visit_covariates": "z"}, "keep one"),
    ],
)
def test_a_marker_that_contradicts_itself_is_refused(options, fault):
    with pytest.raises(jc.DataError, match=fault):
        jc.Marker("x", **options)


def test_correlated_errors_need_two_normal_markers_with_no_limit_at_one_visit(visits):
    def check(markers, table=visits):
        return model_of(markers, errors="correlated").check(table)

    with pytest.raises(jc.DataError, match="two or more such markers"):
        check(["x1", jc.Marker("sign", family="binary")])
    with pytest.raises(jc.DataError, match="beyond a limit of 'crp'"):
        check(["x2", jc.Marker("crp", below="crp < 1")])
    with pytest.raises(jc.DataError, match="beyond a limit of 'crp'"):
        check(["x2", "crp"], with_cells(visits)[0])
    odd = visits.time % 2 == 1
    with pytest.raises(jc.DataError, match="no visit has two"):
        check(["x1", "x2"], visits.assign(x1=visits.x1.mask(odd), x2=visits.x2.where(odd)))


BEYOND = [
    jc.Marker("sign", family="binary"),
    jc.Marker("crp", below="crp < 1"),
    jc.Marker("crp", visit_covariates="batch"),
]


@pytest.mark.parametrize("marker", [*BEYOND, "crp"])
def test_methods_for_normal_markers_refuse_the_rest_and_say_what_to_use(visits, marker):
    table = with_cells(visits)[0]
    for method in ("calibration", "naive"):
        with pytest.raises(jc.DataError, match="Use method='exact'"):
            model_of(marker, **GRID).fit(table, method=method)
    with pytest.raises(jc.DataError, match="Use a JointModel with method='exact'"):
        jc.MixedModel(marker, id="id", time="time").fit(table)


def test_observed_takes_any_family_as_numbers(visits):
    names = np.array(["none", "mild", "severe"])
    marker = jc.Marker("grade", family="ordinal", levels=names)
    options = {"method": "observed", "bootstrap": 0}
    graded = fit_quietly(
        model_of(marker, **GRID), visits.assign(grade=names[visits.grade]), **options
    )
    assert graded.tidy().equals(fit_quietly(model_of("grade", **GRID), visits, **options).tidy())
    assert "counts 0, 1, ... for none, mild and severe" in str(graded)


def test_the_model_file_and_the_flags_give_the_same_model(tmp_path):
    markers = [
        jc.Marker("log(crp)", below="crp <= 0.5", above="high", visit_covariates=["assay"]),
        jc.Marker(
            "grade", family="ordinal", levels=["none", "mild"], visit_covariates=["assay", "nurse"]
        ),
    ]
    model = jc.JointModel(markers, **COLUMNS)
    (tmp_path / "model.toml").write_text(
        "".join(f'{key} = "{value}"\n' for key, value in COLUMNS.items())
        + '[[markers]]\nexpression = "log(crp)"\nbelow = "crp <= 0.5"\nabove = "high"\n'
        'visit_covariates = "assay"\n[[markers]]\nexpression = "grade"\nfamily = "ordinal"\n'
        'levels = ["none", "mild"]\nvisit_covariates = ["assay", "nurse"]\n'
    )
    flags = ModelFlags(
        **COLUMNS | {"event": ["event"]},
        marker=["log(crp)", "grade"],
        family=["grade=ordinal"],
        levels=["grade=none, mild"],
        below=["log(crp)=crp <= 0.5"],
        above=["log(crp) = high"],
        visit_covariate=["assay", "grade=nurse"],
    )
    assert jc.JointModel.from_toml(tmp_path / "model.toml") == model == flags.single()
    assert jc.JointModel.from_dict(model.to_dict()) == model
    assert "family" not in model.to_dict()["markers"][0]
