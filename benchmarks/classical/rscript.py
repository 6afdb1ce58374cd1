"""Running R, and saying what to install when it is missing."""

import os
import shutil
import subprocess
from pathlib import Path


class NotInstalledError(RuntimeError):
    """Another program is missing. The message says how to get it."""


def require_r(*packages: str, from_cran: bool = False) -> None:
    """Raise ``NotInstalledError`` unless R runs and has the packages."""
    debian = " ".join(f"r-cran-{package}" for package in packages)
    remedy = f"On Debian or Ubuntu: sudo apt-get install r-base-core {debian}"
    if from_cran:
        remedy = "In R: " + "; ".join(f'install.packages("{package}")' for package in packages)
    if shutil.which("Rscript") is None:
        raise NotInstalledError(f"R is not installed (no Rscript on the PATH). {remedy}")
    for package in packages:
        probe = f"quit(status = !nzchar(system.file(package = '{package}')))"
        if subprocess.run(["Rscript", "-e", probe], capture_output=True).returncode:
            raise NotInstalledError(f"R's package {package} is not installed. {remedy}")


def run_script(script: Path, *arguments: object, timeout: float | None = None) -> None:
    # A threaded BLAS would use more cores than were asked for, and slows small matrices.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        ["Rscript", str(script), *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment,
        timeout=timeout,
    )
    if done.returncode:
        raise RuntimeError(f"{script.name} failed:\n{done.stderr}")
