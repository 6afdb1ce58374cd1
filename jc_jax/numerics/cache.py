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
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from jc_jax.errors import DataWarning, warn
from jc_jax.files import as_path, cause, written_whole
from jc_jax.progress import noting
from jc_jax.text import quote

_MOST_FILES = 200
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
"""Those whose code is traced into a kernel, or computes its constants."""
_NO_BEARING = re.compile("cache|_log_|logging|traceback|default_device")
"""JAX's settings that leave the code as it is. The device has its own place in the key."""
_folder: Path | None = None


def use_compilation_cache(folder: str | os.PathLike[str] | Literal[False] | None = None) -> None:
    """Keep compiled code on disk for later processes, as the command does.

    The files are machine code, so the folder must be yours, and closed to other users' writes.
    Any other is passed over with a warning. The 200 files last used are kept. Nothing is added
    while JAX's own persistent cache is on.

    Parameters
    ----------
    folder : path or False, optional
        Where to keep it. The default is the variable ``JC_JAX_CACHE``, or else the user's cache
        folder. False turns the cache off, which is how a Python program starts.

    Examples
    --------
    >>> import tempfile
    >>> import jc_jax as jc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jc.use_compilation_cache(folder)
    ...     jc.use_compilation_cache(False)
    """
    global _folder
    _folder = None
    if folder is False:
        return
    if not (chosen := folder or os.environ.get("JC_JAX_CACHE")):
        import platformdirs

        chosen = platformdirs.user_cache_dir("jc-jax")
    path = as_path(chosen)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError("other users can write to it")
    except OSError as error:
        warn(
            f"The compilation cache {quote(str(path))} is not used: "
            f"{cause(error)}. Name a folder of your own, with mode 700.",
            DataWarning,
        )
    else:
        _folder = path


def compiled(identity: str, device: Any, build: Callable[[], Any]) -> Any:
    """The executable that `build` gives, from the cache if it is there."""
    build = noting("compiling")(build)
    if _folder is None:
        return build()
    import jax
    from jax.experimental import serialize_executable

    settings = jax.config.values
    about = (
        identity,
        (device.id, device.device_kind, device.client.platform_version),
        [(name, settings[name]) for name in _setting_names()],
        _installation(),
    )
    path = _folder / f"{hashlib.sha256(repr(about).encode()).hexdigest()}.kernel"
    # A file that is absent, damaged or unusable costs only the time to compile.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            if b"lapack_" in content:
                _link_lapack()
            code, takes, gives = pickle.loads(content[32:])
            loaded = serialize_executable.deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
            path.touch()
            return loaded
    executable = build()
    # What came out of JAX's own cache would be written without its machine code.
    if not settings["jax_compilation_cache_dir"]:
        with contextlib.suppress(Exception):
            _write(path, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _write(path: Path, content: bytes) -> None:
    with written_whole(path) as file:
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


@functools.cache
def _installation() -> tuple[Any, ...]:
    """The code and the machine on which a compiled kernel depends."""

    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return (
        hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest(),
        (platform.python_version(), *map(_version, _LIBRARIES)),
        (platform.machine(), processor, os.environ.get("XLA_FLAGS")),
    )


def _version(library: str) -> str | None:
    """Read without importing it, which for NumPyro would cost a warm run a second."""
    from importlib import metadata

    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
