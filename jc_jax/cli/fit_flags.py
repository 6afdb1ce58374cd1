"""The flags that choose the estimator, and those that say where and how it runs."""

import tomllib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import jc_jax as jc
from jc_jax.cli.model_flags import given
from jc_jax.cli.paths import Folder
from jc_jax.guards.text import listing, quote
from jc_jax.joint_model import JointModel
from jc_jax.runtime.progress import status_line
from jc_jax.runtime.resources import Resources

MethodName = Literal["calibration", "observed", "exact", "bayes", "naive"]
_CONNECT_SECONDS = 10


@Parameter(name="*", group=Group("Method", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class MethodFlags:
    """The estimator and its intervals.

    Parameters
    ----------
    method
        The estimator. The default is calibration for a model that it takes, and otherwise exact.
    bootstrap
        The number of replicates; 0 skips them. The default is 500, or none for a method with
        intervals of its own.
    seed
        The same seed gives the same numbers.
    level
        The coverage of the intervals.
    imputations
        For calibration, the number of imputations. The default is 10.
    covariance
        For calibration, stratum (the default) or pooled.
    penalty
        For exact, which is then the default: ridge, lasso, or a mixture from 0 (ridge) to 1.
    strength
        The strength of the penalty. The default is chosen by cross-validation.
    option
        Any option of the method, as NAME=VALUE. Repeatable.
    """

    method: list[MethodName] | None = None
    bootstrap: int | None = None
    seed: int = 0
    level: float = 0.95
    imputations: int | None = None
    covariance: str | None = None
    penalty: str | None = None
    strength: float | None = None
    option: list[str] | None = None

    def arguments(self, model: JointModel) -> dict[str, Any]:
        """The arguments of `JointModel.fit` that these flags set, for a command with one method."""
        if len(self.method or ()) > 1:
            raise jc.DataError("--method is given more than once. `jc-jax batch` takes several.")
        return self.batch_arguments([model]) | {"method": self._methods([model])[0]}

    def batch_arguments(self, models: list[JointModel]) -> dict[str, Any]:
        """The arguments of `fit_many` that these flags set."""
        shared = {"bootstrap": self.bootstrap, "seed": self.seed, "level": self.level}
        return shared | {"method": self._methods(models)}

    def _penalty(self) -> dict[str, Any] | None:
        """The option `penalty` of the exact method, from --penalty and --strength."""
        if self.penalty is None:
            if self.strength is not None:
                raise jc.DataError("--strength is that of a penalty. Add --penalty ridge or lasso.")
            return None
        try:
            mixture = float({"ridge": "0", "lasso": "1"}.get(self.penalty, self.penalty))
        except ValueError:
            raise jc.DataError(
                f"--penalty takes ridge, lasso or a number from 0 to 1, not {quote(self.penalty)}."
            ) from None
        return {"mixture": mixture, "strength": self.strength}

    def _methods(self, models: list[JointModel]) -> list[Any]:
        """Build each method with those of the given options that it has.

        With no flag at all the result is [None], which leaves the choice to each model. An option
        that none of the methods has is refused.
        """
        from jc_jax.methods import as_method

        options = given(
            imputations=self.imputations, covariance=self.covariance, penalty=self._penalty()
        )
        options |= dict(map(_option, self.option or ()))
        if not (self.method or options):
            return [None]
        usual = {
            as_method("exact" if "penalty" in options else None, model).name for model in models
        }
        names: list[Any] = [*(self.method or usual)]
        if not self.method and len(names) > 1:
            raise jc.DataError("The models have different default methods. Name one with --method.")
        defaults = [getattr(jc, name.capitalize())() for name in names]
        known = list(dict.fromkeys(field.name for method in defaults for field in fields(method)))
        if unknown := [name for name in options if name not in known]:
            raise jc.DataError(
                f"--method {listing(names, show=str)} has no option {listing(unknown)}. "
                + (f"It has {listing(known, 30, str)}." if known else "It has none at all.")
            )
        return [_with_options(method, options) for method in defaults]


def _with_options(method: Any, options: dict[str, Any]) -> Any:
    """A method with those of the plain `options` that it has."""
    names = [field.name for field in fields(method) if field.name in options]
    return method.from_dict(method.to_dict() | {name: options[name] for name in names})


def _option(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE. The value is TOML, or True, False or None, or else plain text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise jc.DataError(f"--option takes NAME=VALUE, as in imputations=20, not {quote(text)}.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        parsed = {"True": True, "False": False, "None": None}.get(value, value)
    return name.strip().replace("-", "_"), parsed


@Parameter(name="*", group=Group("Running", sort_key=4))
@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """Where and how the work runs. None of this changes a result.

    Parameters
    ----------
    checkpoint
        A folder for finished work. The same command then resumes an interrupted run.
    scheduler
        The address of a Dask scheduler, whose workers then do the work.
    workers
        The number of threads. The default is one per usable core.
    memory
        A budget for working arrays, such as 4GB. The default is 1GB.
    vmap_width
        Replicates or chains that advance together. The default is 1 on a CPU and 64 on a GPU.
    progress
        Show the progress of long work on standard error. By default a terminal gets it.
    cache_dir
        The folder of compiled code. The default is JC_JAX_CACHE, or your cache folder.
    no_cache
        Neither read nor write compiled code.
    """

    checkpoint: Folder = None
    scheduler: str | None = None
    workers: int | None = None
    memory: str | None = None
    vmap_width: int | None = None
    progress: Annotated[bool | None, Parameter(negative="--no-progress")] = None
    cache_dir: Folder = None
    no_cache: bool = False

    def status_line(self, stage: str) -> AbstractContextManager[None]:
        """Show a stage of the work that the command does itself, before or after the fit."""
        return status_line(stage, Resources.of(workers=1, progress=self.progress).progress)

    @contextmanager
    def arguments(self) -> Iterator[dict[str, Any]]:
        """The arguments of `JointModel.fit` that these flags set.

        It also chooses the cache of compiled code, and keeps any cluster connected during the
        block.
        """
        jc.use_compilation_cache(False if self.no_cache else self.cache_dir)
        names = ("checkpoint", "workers", "memory", "vmap_width", "progress")
        arguments = {name: getattr(self, name) for name in names}
        if self.scheduler is None:
            yield arguments
        else:
            with _connect(self.scheduler) as client:
                yield arguments | {"executor": client}


def _connect(address: str) -> Any:
    """Give a Dask client for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise jc.DataError(
            "--scheduler needs Dask, which is in the extra 'dask': pip install 'dask[distributed]'."
        ) from None
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError("the address is empty")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise jc.DataError(
            f"No Dask scheduler answers at {quote(address)}: {error}. Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


METHOD_DEFAULTS = MethodFlags()
RUN_DEFAULTS = RunFlags()
