"""Compiled kernels kept on disk, so that a new process neither traces nor compiles them.

JAX's persistent cache is a global setting, which a library should not change, and it skips only the
compilation. A new process that fits three markers by calibration, with 20 replicates, takes 8.8 s
of CPU time with no cache, 2.1 s with JAX's, and 1.2 s with this one. This module can go when JAX
can find a function's code without tracing it, in a cache that a library can choose for itself.

A kernel is never traced to check that its file is current. So the file's name is a digest of all
that the machine code depends on, and a kernel for which that cannot be known is not kept.

The same folder keeps a few tables of mathematical constants, which `constant` explains.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, Literal, NamedTuple

import numpy as np

import jc_jax
from jc_jax.errors import DataWarning, warn
from jc_jax.guards.files import as_path, reason_of, written_whole
from jc_jax.guards.text import quote
from jc_jax.runtime.progress import noting

_MOST_FILES = 200
"""The files last used that are kept, of a few megabytes each."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
"""The libraries whose code is traced into a kernel, or computes its constants."""
_KNOWN_PACKAGES = {"jc_jax", "builtins", "collections", "copyreg", "functools", *_LIBRARIES}
"""The packages whose code a file's name accounts for, by their sources or by a version."""
_NO_BEARING = re.compile("cache|_log_|logging|traceback|default_device")
"""Matches the settings of JAX that do not change the code. The device is keyed separately."""
_OFF = ("off", "0", "false", "no")
"""The values of JC_JAX_CACHE that turn the cache off."""

Choice = Path | Literal[False] | None
"""A folder that the user named, False for no cache, or None for the user's cache folder."""


class _CacheLocation(NamedTuple):
    """What the user chose, and the folder that is used as a result, if any."""

    choice: Choice
    folder: Path | None


_chosen: _CacheLocation | None = None
"""This is None until the user makes a choice or the cache is first needed."""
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
    with _lock:
        _chosen = _locate(folder)


def choice() -> Choice:
    """Give what another process must pass to `use_compilation_cache` to do as this one does."""
    return _location().choice


def _location() -> _CacheLocation:
    """Give the cache's location, which is the default one if the user has not chosen."""
    global _chosen
    with _lock:
        _chosen = _chosen or _locate(None)
        return _chosen


def _locate(folder: str | os.PathLike[str] | Literal[False] | None) -> _CacheLocation:
    """Interpret the argument of `use_compilation_cache`, and make the folder if it is missing."""
    variable = os.environ.get("JC_JAX_CACHE", "")
    if folder is False or (not folder and variable.strip().lower() in _OFF):
        return _CacheLocation(False, None)
    if not (folder or variable):
        return _CacheLocation(None, _users_folder())
    named = as_path(folder or variable).absolute()
    try:
        return _CacheLocation(named, _private(named))
    except OSError as error:
        warn(
            f"The compilation cache {quote(str(named))} is not used: "
            f"{reason_of(error)}. Name a folder of your own, with mode 700.",
            DataWarning,
        )
        return _CacheLocation(False, None)


def _users_folder() -> Path | None:
    """Give the default folder, or None if it is unusable. Nobody asked, so nobody is warned."""
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError, KeyError):
        # With no home, the path keeps its "~".
        if (path := Path(platformdirs.user_cache_dir("jc-jax"))).is_absolute():
            return _private(path)
    return None


def _private(path: Path) -> Path:
    """Make the folder, and refuse it if another user could put code in it for us to run."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError("other users can write to it")
    return path


def compiled(identity: str, device: Any, build: Callable[[], Any], static: Any) -> Any:
    """Load an executable from the cache, or else `build` it and store it. Any thread may call.

    `identity` names the function, its shapes and its static arguments. `static` holds the objects
    that are fixed into the code, which are searched for classes of the user's.
    """
    folder = _location().folder
    # A file that is absent, damaged or unusable costs only the time to compile.
    with contextlib.suppress(Exception):
        if folder and _can_be_keyed(identity, static):
            return _read(folder / _file_name(identity, device), device)
    with noting("compiling"):
        executable = build()
    with contextlib.suppress(Exception):
        # The name is worked out again, since tracing may have imported a library.
        if folder and _can_be_keyed(identity, static):
            _write(folder / _file_name(identity, device), executable)
    return executable


def constant(identity: str, build: Callable[[], np.ndarray]) -> np.ndarray:
    """Load a table of mathematical constants from the cache, or else `build` it and store it.

    That is for a table that needs a library which is slow to import. It must depend on nothing but
    its `identity` and the installed code, and never on a user's data.
    """
    folder = _location().folder
    if folder is None:
        return build()
    with contextlib.suppress(Exception):
        if _is_current():
            return np.load(io.BytesIO(_read_checked(folder / _digest_name(identity))))
    table = build()
    with contextlib.suppress(Exception):
        if _is_current():
            content = io.BytesIO()
            np.save(content, table)
            _write_checked(folder / _digest_name(identity), content.getvalue())
    return table


def _can_be_keyed(identity: str, static: Any) -> bool:
    """Say whether `_file_name` accounts for all the code of this kernel.

    It does not if an object is known only by its address, which another may have in the next
    process. Nor does it for a user's class, such as a link, which they may edit between two runs.
    """
    return " at 0x" not in identity and _packages_of(static) <= _KNOWN_PACKAGES and _is_current()


def _packages_of(value: Any) -> set[str]:
    """Name the packages of all classes and functions within a value, which pickling visits."""
    packages = set()

    class Visitor(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if not isinstance(part, type | FunctionType):
                return None
            packages.add(part.__module__.partition(".")[0])
            return part.__qualname__

    Visitor(io.BytesIO()).dump(value)
    return packages


def _file_name(identity: str, device: Any) -> str:
    """Name a kernel's file by a digest of all that its machine code depends on."""
    import jax

    with _lock:
        settings = jax.config.values
        return _digest_name(
            identity,
            (device.id, device.device_kind, device.client.platform_version),
            [(name, settings[name]) for name in _setting_names()],
        )


def _digest_name(*parts: Any) -> str:
    """Name a file by a digest of these parts, the libraries' versions and the installation."""
    key = *parts, [_version(library) for library in _LIBRARIES], _installation()
    return f"{hashlib.sha256(repr(key).encode()).hexdigest()}.kernel"


def _read(path: Path, device: Any) -> Any:
    """Load a kernel from its file."""
    from jax.experimental import serialize_executable

    pickled = _read_checked(path)
    if b"lapack_" in pickled:
        _link_lapack()
    code, argument_tree, result_tree = pickle.loads(pickled)
    return serialize_executable.deserialize_and_load(
        code, argument_tree, result_tree, backend=device.client, execution_devices=[device]
    )


def _read_checked(path: Path) -> bytes:
    """Read what follows the SHA-256 checksum in a file of the cache, and mark the file as used."""
    whole = path.read_bytes()
    checksum, content = whole[:32], whole[32:]
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("The file is damaged.")
    with contextlib.suppress(OSError):  # a read-only cache still serves
        os.utime(path)
    return content


def _write(path: Path, executable: Any) -> None:
    """Store a kernel in its file."""
    import jax
    from jax.experimental import serialize_executable

    # An executable that came out of JAX's persistent cache would be written without its machine
    # code. This test can go when JAX serialises such an executable whole.
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    _write_checked(path, pickle.dumps(serialize_executable.serialize(executable)))


def _write_checked(path: Path, content: bytes) -> None:
    """Store bytes after their checksum, and delete the least recent files beyond `_MOST_FILES`."""
    with written_whole(path) as file:
        os.chmod(file.name, 0o600)  # Whoever can change the file can run code as this user.
        file.write(hashlib.sha256(content).digest() + content)
    for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
        old.unlink()


@functools.cache
def _link_lapack() -> None:
    """Make JAX link LAPACK's routines, without which a loaded kernel that calls one would crash.

    JAX links them when it lowers such a call, a step that a cached kernel skips. This can go when
    JAX links them on loading too.
    """
    import jax

    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@functools.cache
def _setting_names() -> list[str]:
    """List the settings of JAX that may change the code.

    The list is fixed at first use. Tracing may import modules that add settings, and a process that
    finds its kernels cached does not, so a later list would differ between the two.
    """
    import jax

    return sorted(name for name in jax.config.values if not _NO_BEARING.search(name))


@functools.cache
def _sources() -> list[str]:
    """List this package's source files. `Path.rglob` would take several times as long."""
    return sorted(
        os.path.join(folder, name)
        for folder, _, names in os.walk(Path(__file__).parents[1])
        for name in names
        if name.endswith(".py")
    )


def _is_current() -> bool:
    """Say whether the package's files are those that this process imported.

    After an upgrade beneath a running notebook they are not, and old code would be filed as new.
    """
    return all(os.stat(source).st_ctime <= jc_jax._IMPORTED for source in _sources())


@functools.cache
def _installation() -> tuple[Any, ...]:
    """Describe this package's sources, Python and the processor, on which machine code depends."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return (
        hashlib.sha256(b"".join(Path(source).read_bytes() for source in _sources())).hexdigest(),
        (jc_jax.__version__, platform.python_version()),
        (platform.machine(), processor, os.environ.get("XLA_FLAGS")),
    )


def _version(library: str) -> str | None:
    """Give the version of a library that runs in this process, whatever has been installed since.

    A library that is not yet loaded is not imported, since NumPyro alone would take a second.
    """
    return getattr(sys.modules.get(library), "__version__", None) or _installed_version(library)


@functools.cache
def _installed_version(library: str) -> str | None:
    """Read a library's version from the record of its installation, if it has one."""
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
