"""The options that the user gave for reading a file."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from jc_jax.data.read.missing import MissingCodes
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `read_table`, whose docstring describes them."""

    id: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None
    member: str | None
    header: int | None
    skip: frozenset[int]
    pad: bool
    rename_repeats: bool
    labels: tuple[str, ...]
    missing: MissingCodes

    def __post_init__(self) -> None:
        for option in ("id", "encoding", "separator", "decimal", "sheet", "member"):
            if not isinstance(getattr(self, option), str | None):
                raise DataError(f"{option} must be text, not {quote(getattr(self, option))}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {quote(self.decimal)}.')
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(
                f'separator must be one character, such as ";" or "\\t", '
                f"not {quote(self.separator)}."
            )
        for line in [*self.skip, *([] if self.header is None else [self.header])]:
            if not isinstance(line, Integral) or line < 1:
                raise DataError(f"header and skip take line numbers from 1, not {quote(line)}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except LookupError:
                raise DataError(
                    f"The encoding {quote(self.encoding)} is unknown. Common ones are "
                    '"utf-8", "utf-16", "cp1252", "cp1250" and "cp1251".'
                ) from None


def choose(names: Sequence[str], wanted: str | None, *, kind: str, option: str) -> str:
    """Return the name of the sheet, data frame or archived file to read.

    Where there are several `names`, the user must have said which is `wanted`. `kind` is what the
    messages call such a thing, and `option` is the argument that chooses it.
    """
    if not names:
        raise DataError(f"The file holds no {kind} with data.")
    if wanted is None:
        if len(names) == 1:
            return names[0]
        raise DataError(
            f"The file holds more than one {kind}: {listing(names, 30)}. "
            f"Choose one, as in {option}={quote(names[0])}."
        )
    if wanted not in names:
        raise DataError(
            f"No {kind} with data is named {quote(wanted)}. There are {listing(names, 30)}."
        )
    return wanted
