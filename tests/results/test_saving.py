import errno
import io
import json
import os
import signal
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.data.study import CodedCovariate, Coding
from jc_jax.design.scaling import Scaling
from jc_jax.methods.base import Optimisation
from jc_jax.numerics.status import Status
from jc_jax.results.storage import archive
from jc_jax.results.storage.archive import FORMAT_VERSION
from tests.methods.studies import simulated_model
from tests.results.made_up import hostile_study, made_up, pbc_model

KINDS = {
    "bootstrap": lambda: made_up(
        pbc_model(["log(bili)", jc.Marker("albumin", trend="quadratic")], covariates="sex"),
        replicates=20,
        replicate_limits=[(slice(2), 0, 1), (slice(2, 3), 1, np.nan)],
        failed=slice(3, 4),
        monte_carlo_error=0.01,
        optimisations=(Optimisation("hazard", "", Status.STALLED, 3),),
        details={"size": np.int64(3), "change": np.float64(0.5), "none": None, "odd": np.inf},
    ),
    "wald": lambda: made_up(
        method=jc.Exact(),
        chains=(1, 9),
        std_error=0.1,
        log_likelihood=-1.5,
        free_parameters=3,
        flags={4: "boundary"},
    ),
    "chains": lambda: made_up(chains=(2, 9), sample_stats={"diverging": np.eye(2, 9, dtype=bool)}),
    "no markers": lambda: made_up(method=jc.Observed(), replicates=0, limits=[(2, -1)]),
    "hostile names": lambda: made_up(*hostile_study()),
}


@pytest.fixture(scope="module")
def fit():
    return KINDS["bootstrap"]()


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "a.jcfit")
    return tmp_path / "a.jcfit"


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewrite(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, content in contents.items():
            file.writestr(name, content)


def edit(path, change):
    contents = members(path)
    document = json.loads(contents["fit.json"])
    change(document)
    rewrite(path, contents | {"fit.json": json.dumps(document)})


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_is_the_fit_that_was_saved(kind, tmp_path):
    fit = KINDS[kind]()
    fit.save(tmp_path / "a")
    loaded = jc.load(tmp_path / "a")
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), check_exact=True)
    assert f"{loaded.full()}{loaded.diagnostics}" == f"{fit.full()}{fit.diagnostics}"
    for name in ("model", "method", "grid", "seed", "level", "usage", "aic", "versions"):
        assert getattr(loaded, name) == getattr(fit, name)
    np.testing.assert_equal(loaded._record.draws, fit._record.draws)
    loaded.save(tmp_path / "b")
    assert (tmp_path / "b").read_bytes() == (tmp_path / "a").read_bytes()


def test_a_saved_fit_holds_nothing_about_a_subject(tmp_path):
    visits = jc.datasets.pbc()
    sizes = []
    for part in (visits, visits[visits.id <= 200]):
        named = part.assign(id="patient-" + part.id.astype(str))
        made_up(visits=named, data_warnings=("See 'patient-7'.",)).save(tmp_path / "a")
        assert b"patient" not in (tmp_path / "a").read_bytes()
        assert "The data raised 1 warning." in str(jc.load(tmp_path / "a"))
        sizes.append({n: len(c) for n, c in members(tmp_path / "a").items() if n != "fit.json"})
    assert sizes[0] == sizes[1]


def test_a_loaded_fit_takes_the_fitted_data_again_and_no_other(path):
    loaded, visits = jc.load(path), jc.datasets.pbc()
    with pytest.raises(jc.DataError, match="a saved fit holds none"):
        loaded._study_for()
    shuffled = visits.sample(frac=1, random_state=0).astype({"id": str})
    assert loaded._study_for(shuffled).usage == loaded.usage
    assert (
        loaded._study_for(visits.assign(albumin=np.nextafter(visits.albumin, 9))).usage
        == loaded.usage
    )
    with pytest.raises(jc.DataError, match="other values"):
        loaded._study_for(visits.assign(sex=visits.sex.where(visits.id != 1, "m")))
    with pytest.raises(jc.DataError, match="they have 311 subjects"):
        loaded._study_for(visits[visits.id != 1])
    visits.loc[0, "bili"] += 0.1
    with pytest.raises(jc.DataError, match="other values"):
        loaded._study_for(visits)


def test_a_full_disk_leaves_the_old_file_whole(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jc.DataError, match="No space left"):
        made_up().save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_while_saving_leaves_the_old_file_whole(path):
    before = path.read_bytes()
    code = (
        "import os, sys, numpy, jc_jax; fit = jc_jax.load(sys.argv[1]);"
        "numpy.save = lambda *a, **k: os.kill(os.getpid(), 9); fit.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_again_keeps_a_link_and_private_permissions(path):
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    made_up(replicates=33).save(link)
    assert jc.load(path).diagnostics.replicate_counts.requested == 33
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["no/such/folder", ".", "nul\0", None])
def test_a_bad_path_is_a_data_error(fit, tmp_path, name):
    for action in (fit.save, jc.load):
        with pytest.raises(jc.DataError, match=r"path|Cannot write"):
            action(name and tmp_path / name)


def test_every_truncation_is_refused(path):
    whole = path.read_bytes()
    for length in [*range(2, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(jc.DataError, match="truncated or damaged"):
            jc.load(path)


def test_a_flipped_bit_is_refused_or_changes_nothing(fit, path):
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for position in rng.integers(len(whole), size=150):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert jc.load(path).tidy().equals(fit.tidy())
        except jc.DataError:
            refused += 1
    assert refused > 100


def test_a_newer_format_asks_for_an_upgrade(path):
    edit(path, lambda document: document.update(format_version=FORMAT_VERSION + 1, model=None))
    with pytest.raises(jc.DataError, match=r"from a newer jc-jax.*Upgrade"):
        jc.load(path)


def test_other_files_are_called_what_they_are(path):
    rewrite(path, {"xl/workbook.xml": ""})
    with pytest.raises(jc.DataError, match="zip archive, but not a saved fit"):
        jc.load(path)
    path.write_text("id,day\n1,0\n")
    with pytest.raises(jc.DataError, match="is not a saved fit"):
        jc.load(path)


def test_a_pickle_among_the_arrays_is_not_run(path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(path.with_name("ran")),)

    rewrite(path, members(path) | {"estimate/hazard.npy": npy(np.array([Trap()]))})
    with pytest.raises(jc.DataError, match="not a plain array"):
        jc.load(path)
    assert not path.with_name("ran").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("estimate/hazard.npy", npy(np.zeros(2)), "the model needs"),
        ("replicates/fixed.npy", npy(np.zeros((3, 5))), "the model needs"),
        ("replicates/status.npy", npy(np.full(20, 9)), "unknown status"),
        (
            "estimate/hazard.npy",
            npy(np.zeros(2)).replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }"),
            "not a plain array",
        ),
        ("fit.json", b"[" * 10**5, "damaged"),
    ],
    ids=["estimate", "replicates", "status", "huge shape", "nested"],
)
def test_a_member_that_does_not_fit_is_refused(path, name, content, message):
    rewrite(path, members(path) | {name: content})
    with pytest.raises(jc.DataError, match=message):
        jc.load(path)


def test_a_file_that_lost_its_replicates_is_not_taken_for_a_fit_without_any(path):
    rewrite(path, {n: c for n, c in members(path).items() if not n.startswith("replicate")})
    with pytest.raises(jc.DataError, match="arrays are missing"):
        jc.load(path)


def test_a_compressed_file_loads_up_to_the_limit(fit, path, monkeypatch):
    rewrite(path, members(path), zipfile.ZIP_DEFLATED)
    assert jc.load(path).tidy().equals(fit.tidy())
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 10**5)
    rewrite(path, members(path) | {"more.npy": npy(np.zeros(10**5))}, zipfile.ZIP_DEFLATED)
    with pytest.raises(jc.DataError, match="would unpack"):
        jc.load(path)


def test_a_small_file_cannot_ask_for_a_huge_design(path):
    def inflate(document):
        forms = [{"lag": lag, "by_interval": True} for lag in range(50)]
        markers = [{"expression": f"x{i}", "association": forms} for i in range(500)]
        document["model"]["markers"] = markers
        document["scaling"]["markers"], document["usage"]["measurements"] = (
            [[0, 1]] * 500,
            [1] * 500,
        )

    edit(path, inflate)
    with pytest.raises(jc.DataError, match=r"cannot be opened here.*too large"):
        jc.load(path)


def test_any_change_to_the_document_gives_a_data_error_or_a_fit_that_prints(path):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    def corrupt(document):
        every = list(places(document))
        node, key = every[rng.integers(len(every))]
        node[key] = junk[rng.integers(len(junk))]

    junk = [None, -1, 0, 10**400, np.nan, "", "\x1b\ud800", "__import__('os')", [], [[]], {}, True]
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(400):
        path.write_bytes(whole)
        edit(path, corrupt)
        try:
            loaded = jc.load(path)
        except jc.DataError as error:
            shown, refused = str(error), refused + 1
        else:
            shown = f"{loaded}{loaded.diagnostics}{loaded.tidy()}"
        assert shown.replace("\n", "").isprintable()
    assert refused > 250


def test_the_largest_observed_model_is_laid_out_without_the_maps_of_a_marker_model():
    levels = CodedCovariate("centre", tuple(map(str, range(200))))
    model = simulated_model([f"x{p}" for p in range(500)], covariates="centre")
    scaling = Scaling(((0.0, 1.0),) * 500, ((0.0, 1.0),) * 199)
    tracemalloc.start()
    design = jc.Observed().design(model, Coding(model.grid, (levels,)), scaling)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(design.table.labels) == 500 + 5 + 199
    assert peak < 2**28
