"""Each method, the command and the report: what `make lowest` asks of the oldest libraries."""

import json
import os
import subprocess
import sys

import pytest

import jc_jax as jc
from tests.methods.studies import pbc_model, quiet_fit

pytestmark = pytest.mark.slow
PBC, MODEL = jc.datasets.pbc(), pbc_model(["log(bili)"])


def association(fit):
    return fit.tidy().query("parameter == 'association'").estimate.item()


@pytest.mark.parametrize(
    "method",
    ["observed", "naive", jc.Calibration(2), "exact", jc.Bayes(chains=2, warmup=50, draws=50)],
    ids=["observed", "naive", "calibration", "exact", "bayes"],
)
def test_each_method_finds_the_risk_of_bilirubin_and_its_fit_opens(method, tmp_path):
    fit = quiet_fit(MODEL, PBC, method=method)
    # These are different estimators, of an effect that the exact likelihood puts near 0.8.
    assert association(fit) == pytest.approx(0.8, rel=0.5)
    fit.save(tmp_path / "fit")
    assert jc.load(tmp_path / "fit").summary().equals(fit.summary())


def test_the_command_writes_its_report_and_a_warm_cache_adds_no_message(tmp_path):
    PBC.to_csv(tmp_path / "pbc.csv", index=False)
    command = [sys.executable, "-m", "jc_jax", "fit", tmp_path / "pbc.csv", "--marker", "log(bili)"]
    command += ["--id", "id", "--time", "day", "--event-time", "futime", "--event", "status > 0"]
    command += ["--grid", "0,365,730,1095", "--method", "exact", "--format", "json"]
    command += ["--cache-dir", tmp_path / "cache"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    cold, warm = (
        subprocess.run(command + more, env=environment, capture_output=True, text=True, check=False)
        for more in (["--out", tmp_path / "out"], [])
    )
    assert (cold.returncode, warm.returncode) == (0, 0), cold.stderr + warm.stderr
    assert json.loads(warm.stdout)["estimates"] == json.loads(cold.stdout)["estimates"]
    assert set(warm.stderr.splitlines()) <= set(cold.stderr.splitlines())
    assert list((tmp_path / "cache").glob("*.kernel"))
    assert b"data:image/png" in (tmp_path / "out/report.html").read_bytes()
