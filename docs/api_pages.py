"""A Sphinx extension that makes a page for each public name, from its docstring.

The build fails if a public name, or a public method or property of one, has no docstring.
"""

import inspect
import re
import shutil
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

import jc_jax
from jc_jax.methods.base import Method
from jc_jax.model.trend import Trend

INDEX = "reference/api"
RESULTS = (jc_jax.Accuracy, jc_jax.Fit, jc_jax.MixedFit)
# Users only make these and pass them on. Their members serve the fitting code.
OPTIONS = (Method, Trend, jc_jax.Association, jc_jax.Horseshoe, jc_jax.Marker)


def exported(module: ModuleType) -> list[str]:
    """A module's `__all__`, or else its functions."""
    functions = [name for name, value in vars(module).items() if inspect.isfunction(value)]
    return getattr(module, "__all__", functions)


def public(module: ModuleType) -> Iterator[tuple[str, object]]:
    """Every name that a user can reach from a module, with its object."""
    for name in exported(module):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path, value
        if inspect.ismodule(value):
            yield from public(value)
        elif inspect.isclass(value):
            for own, member in inspect.getmembers(value, _is_method_or_property):
                if not own.startswith("_"):
                    yield f"{path}.{own}", member


def _is_method_or_property(member: object) -> bool:
    is_property = isinstance(member, property | cached_property)
    return is_property or inspect.isfunction(member) or inspect.ismethod(member)


def undocumented(module: ModuleType) -> list[str]:
    """The public names with no docstring. A method may inherit one, but a class may not."""

    def has_docstring(value: object) -> bool:
        if inspect.isclass(value):
            # A dataclass with no docstring is given its signature as one.
            return bool(value.__doc__) and not value.__doc__.startswith(f"{value.__name__}(")
        return bool(inspect.getdoc(value))

    return [path for path, value in public(module) if not has_docstring(value)]


def entry(path: str, value: object) -> str:
    """The autodoc directive for one object. A class shows what it inherits within the package."""
    if inspect.ismodule(value):
        members = (entry(*member) for member in public(value))
        return "\n".join([f".. automodule:: {value.__name__}\n", *members])
    if not inspect.isclass(value):
        return f".. autofunction:: {path}\n"
    if issubclass(value, Exception):
        return f".. autoexception:: {path}\n"
    # Users never construct a result, so its arguments are hidden.
    directive = f".. autoclass:: {path}{'()' * issubclass(value, RESULTS)}\n"
    names = [
        name for name, _ in inspect.getmembers(value, _is_method_or_property) if name[0] != "_"
    ]
    if issubclass(value, OPTIONS) or not names:
        return directive
    return f"{directive}   :members: {', '.join(names)}\n   :inherited-members:\n"


def write_pages(app: Sphinx) -> None:
    if missing := undocumented(jc_jax):
        raise ExtensionError("These public names have no docstring:\n" + "\n".join(missing))
    folder = Path(app.srcdir) / INDEX
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in jc_jax.__all__:
        text = entry(f"jc_jax.{name}", getattr(jc_jax, name))
        (folder / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{text}", "utf-8")


def link_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Link the table of names to their pages, which exist only in the site."""
    if page == INDEX:
        source[0] = re.sub(r"^\| `(\w+)` \|", r"| [`\1`](api/\1.rst) |", source[0], flags=re.M)
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\napi/*\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_names)
