import os
import stat

import pytest

import jc_jax as jc
from jc_jax.guards.files import written_whole
from tests.resampling.toy import MODEL

PBC = jc.datasets.pbc()


@pytest.mark.parametrize("through_link", [False, True])
def test_a_read_only_fit_is_not_replaced(tmp_path, through_link):
    kept = name = tmp_path / "published"
    kept.write_bytes(b"as published")
    kept.chmod(0o444)
    if through_link:
        (name := tmp_path / "link").symlink_to(kept)
    fit = MODEL.fit(PBC, method="observed", bootstrap=0)
    with pytest.raises(jc.DataError, match=r"read-only.*Name another, or make it writable"):
        fit.save(name)
    assert kept.read_bytes() == b"as published"
    assert set(tmp_path.iterdir()) == {kept, name}
    kept.chmod(0o644)
    fit.save(name)
    assert jc.load(kept).tidy().equals(fit.tidy())


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot flush a folder")
def test_the_file_is_flushed_before_its_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, flushed = tmp_path / "file", []

    def fsync(descriptor):
        flushed.append((os.fstat(descriptor).st_ino, path.exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    with written_whole(path) as file:
        file.write(b"whole")
    assert flushed == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_disk_that_cannot_flush_a_folder_still_takes_the_file(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(22, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    with written_whole(tmp_path / "file") as file:
        file.write(b"whole")
    assert (tmp_path / "file").read_bytes() == b"whole"


def test_a_tilde_is_the_home_folder_in_every_path(tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.setenv("JC_JAX_CACHE", "~/variable")
    for folder in ("~/cache", None, False):
        jc.use_compilation_cache(folder)
    options = {"method": "observed", "bootstrap": 2}
    MODEL.fit(PBC, checkpoint="~/bootstrap", **options).save("~/fit")
    jc.fit_many(MODEL, PBC, checkpoint="~/batch", **options)
    assert sorted(os.listdir(home)) == ["batch", "bootstrap", "cache", "fit", "variable"]
    assert os.listdir(tmp_path) == ["home"]
