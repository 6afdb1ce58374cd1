"""Compiled kernels kept on disk, so that a new process neither traces nor compiles them.

JAX's own cache would skip only the compilation, and is a global setting.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jc_jax
from jc_jax.errors import DataWarning, warn
from jc_jax.guards.files import as_path, cause, written_whole
from jc_jax.guards.text import quote
from jc_jax.runtime.progress import noting

_MOST_FILES = 200
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
"""Those whose code is traced into a kernel, or computes its constants."""
_NO_BEARING = re.compile("cache|_log_|logging|traceback|default_device")
"""JAX's settings that leave the code as it is. The device has its own place in the key."""
_OFF = ("off", "0", "false", "no")
"""Values of JC_JAX_CACHE that name no folder."""

Choice = Path | Literal[False] | None
"""A folder that was named, no cache, or the user's cache folder."""

_chosen: tuple[Choice, Path | None] | None = None
"""The choice and the folder in use, if any. None until a choice is made or first needed."""
_lock = threading.RLock()


def use_compilation_cache(folder: str | os.PathLike[str] | Literal[False] | None = None) -> None:
    """Choose where compiled code is kept for later processes, or turn that off.

    The cache is on without this call. It holds machine code and no data, so the folder must be
    yours, and closed to other users' writes. Any other is passed over, with a warning if you
    named it; Windows has no such check. The 200 files last used are kept. Nothing is added while
    JAX's own persistent cache is on. The processes of an `executor` follow the choice.

    Parameters
    ----------
    folder : path or False, optional
        Where to keep it. The default is the variable ``JC_JAX_CACHE``, or else the user's cache
        folder. False turns the cache off, as ``JC_JAX_CACHE=off`` does for the default.

    Examples
    --------
    >>> import tempfile
    >>> import jc_jax as jc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.use_compilation_cache(folder)
    ...     jc.use_compilation_cache(False)
    """
    global _chosen
    named = _named(folder)
    with _lock:
        _chosen = False, None
        if named is None:
            _chosen = None, _users_folder()
        elif named is not False:
            try:
                _chosen = named, _private(named)
            except OSError as error:
                warn(
                    f"The compilation cache {quote(str(named))} is not used: "
                    f"{cause(error)}. Name a folder of your own, with mode 700.",
                    DataWarning,
                )


def choice() -> Choice:
    """What another process must pass to `use_compilation_cache` to do as this one does."""
    return _settled()[0]


def _settled() -> tuple[Choice, Path | None]:
    with _lock:
        if _chosen is None:
            use_compilation_cache()
        assert _chosen is not None
        return _chosen


def _named(folder: str | os.PathLike[str] | Literal[False] | None) -> Choice:
    variable = os.environ.get("JC_JAX_CACHE", "")
    if folder is False or (not folder and variable.strip().lower() in _OFF):
        return False
    return as_path(folder or variable).absolute() if folder or variable else None


def _users_folder() -> Path | None:
    """None if there is no home, or it cannot be written: nobody asked, so nobody is warned."""
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError, KeyError):
        # With no home, the path keeps its "~".
        if (path := Path(platformdirs.user_cache_dir("jc-jax"))).is_absolute():
            return _private(path)
    return None


def _private(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("other users can write to it")
    return path


def compiled(identity: str, device: Any, build: Callable[[], Any]) -> Any:
    """The executable that `build` gives, from the cache if it is there. Any thread may call."""
    folder = _settled()[1]
    # A file that is absent, damaged or unusable costs only the time to compile.
    with contextlib.suppress(Exception):
        if folder and (path := _path(folder, identity, device)):
            return _read(path, device)
    with noting("compiling"):
        executable = build()
    with contextlib.suppress(Exception):
        # The key is taken again, since tracing may have imported a library.
        if folder and (path := _path(folder, identity, device)):
            _write(path, executable)
    return executable


def _path(folder: Path, identity: str, device: Any) -> Path | None:
    """The kernel's file. None if its key would not describe the code."""
    import jax

    # An object that is known by its address may be another in the next process.
    if " at 0x" in identity or _has_foreign_code(identity) or _sources_changed():
        return None
    with _lock:
        settings = jax.config.values
        about = (
            identity,
            (device.id, device.device_kind, device.client.platform_version),
            [(name, settings[name]) for name in _setting_names()],
            [_version(library) for library in _LIBRARIES],
            _installation(),
        )
    return folder / f"{hashlib.sha256(repr(about).encode()).hexdigest()}.kernel"


def _read(path: Path, device: Any) -> Any:
    from jax.experimental import serialize_executable

    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("The file is damaged.")
    if b"lapack_" in content:
        _link_lapack()
    code, takes, gives = pickle.loads(content[32:])
    loaded = serialize_executable.deserialize_and_load(
        code, takes, gives, backend=device.client, execution_devices=[device]
    )
    with contextlib.suppress(OSError):  # a read-only cache still serves
        os.utime(path)
    return loaded


def _write(path: Path, executable: Any) -> None:
    import jax
    from jax.experimental import serialize_executable

    # What came out of JAX's own cache would be written without its machine code.
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    content = pickle.dumps(serialize_executable.serialize(executable))
    with written_whole(path) as file:
        os.chmod(file.name, 0o600)  # Whoever can change the file can run code as this user.
        file.write(hashlib.sha256(content).digest() + content)
    for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
        old.unlink()


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it lowers a call to one, which a cached kernel skips."""
    import jax
    import numpy as np

    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@functools.cache
def _setting_names() -> list[str]:
    """Fixed at first use: tracing may import modules that add some, and a warm run does not."""
    import jax

    return sorted(name for name in jax.config.values if not _NO_BEARING.search(name))


def _has_foreign_code(identity: str) -> bool:
    """Whether the kernel names a user's own link, family or term, which they may yet edit."""
    from jc_jax.families.base import Family
    from jc_jax.links.base import Link
    from jc_jax.terms.base import Term

    kinds: list[type] = [Family, Link, Term]
    for kind in kinds:
        kinds += kind.__subclasses__()
    foreign = (kind for kind in kinds if kind.__module__.partition(".")[0] != "jc_jax")
    return any(kind.__name__ in identity for kind in foreign)


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


def _sources_changed() -> bool:
    """After an upgrade beneath a running notebook, old code would be filed as the new."""
    statuses = map(os.stat, _sources())
    return any(status.st_ctime > jc_jax._IMPORTED for status in statuses)


@functools.cache
def _installation() -> tuple[Any, ...]:
    """The code and the machine on which a compiled kernel depends."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return (
        hashlib.sha256(b"".join(source.read_bytes() for source in _sources())).hexdigest(),
        (jc_jax.__version__, platform.python_version()),
        (platform.machine(), processor, os.environ.get("XLA_FLAGS")),
    )


def _version(library: str) -> str | None:
    """Give the version that runs in this process, whatever has been installed since.

    A library that is not loaded stays so, since NumPyro's import would cost a warm run a second.
    """
    return getattr(sys.modules.get(library), "__version__", None) or _installed(library)


def _installed(library: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
