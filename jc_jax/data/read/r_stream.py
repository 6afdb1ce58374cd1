"""R's serialisation format, parsed by rdata with the gaps in that library filled.

The format is set out in "R Internals", section 1.8.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType
from rdata.parser import parse_data as parse_other_format
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from jc_jax.data.read.source import CUT_SHORT, check_size
from jc_jax.errors import DataError
from jc_jax.guards.text import quote

_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}
# These are R's numbers for the types of object.
_PAIRLIST, _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 2, 23, 24, 248, 250, 252


def parse(data: bytes) -> tuple[RObject, str | None]:
    """Return the R object in an unpacked file, and the encoding that the file names."""
    workspace = data.startswith(b"RD")
    stream = data[len(b"RDX3\n") :] if workspace else data
    parser = _WorkspaceParser(stream[2:]) if stream.startswith(b"X\n") else None
    try:
        if parser is None:
            extension = ".rda" if workspace else ".rds"
            parsed = parse_other_format(data, altrep_constructor_dict=_ALTREP, extension=extension)
        else:
            parsed = parser.parse_all()
            parser.check_complete()
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        if parser is not None and isinstance(error, EOFError):
            raise DataError(CUT_SHORT) from None
        raise DataError(
            f"The library rdata cannot parse it ({type(error).__name__}: {quote(str(error))}). "
            'If R opens it, save the data frame alone, with saveRDS(x, "x.rds") or '
            'write.csv(x, "x.csv").'
        ) from None
    return parsed.object, parsed.extra.encoding


class _WorkspaceParser(ParserXDR):
    """rdata's parser, extended to the objects that a workspace with a fitted model holds.

    Raw vectors are read as integers. Weak references, packages, the base namespace and unbound
    values are passed over as NULL. A stream that ends too soon raises `EOFError`.
    """

    def __init__(self, data: bytes) -> None:
        super().__init__(memoryview(data), expand_altrep=True, altrep_constructor_dict=_ALTREP)
        self.data = data

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        """Parse the next object. The lists hold what later objects may refer back to."""
        references = [] if reference_list is None else reference_list
        if info_int in _BYTECODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        kind = self._next_kind()
        if kind == _PAIRLIST:
            return self._pairlist(references)
        if kind not in (_RAW, _WEAK_REFERENCE, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            # A function inside byte code counts its repeats afresh, so the outer list stops here.
            return super().parse_R_object(references)
        flags = self.parse_int()
        parsed = _object(RObjectType.NIL, None)
        if kind == _RAW:
            parsed = _object(RObjectType.INT, self._parse_array(np.uint8))
        elif kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            references.append(parsed)
        if kind in (_RAW, _WEAK_REFERENCE) and parse_r_object_info(flags).attributes:
            parsed.attributes = self.parse_R_object(references)
        return parsed

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        """Parse a vector, unless its declared length runs past the end of the file."""
        if self.file.tell() + length * np.dtype(dtype).itemsize > len(self.data):
            raise EOFError
        return super()._parse_array_values(dtype, length)

    def _next_kind(self) -> int:
        """Peek at the type of the next object, which is the last of its four bytes of flags."""
        if (at := self.file.tell() + 3) >= len(self.data):
            raise EOFError
        return self.data[at]

    def _pairlist(self, references: list[RObject]) -> RObject:
        """Parse a pairlist in a loop, since recursion overflows on a workspace of many objects."""
        links = []
        while self._next_kind() == _PAIRLIST:
            info = parse_r_object_info(self.parse_int())
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            links.append((info, attributes, tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for info, attributes, tag, head in reversed(links):
            rest = RObject(info, (head, rest), attributes, tag)
        return rest


def _object(kind: RObjectType, value: Any, flags: int = 0) -> RObject:
    """Make an R object that has no attributes."""
    return RObject(RObjectInfo(kind, False, False, False, flags, 0), value, None)


def _deferred_text(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand the result of ``as.character(numbers)``, which R stores as the numbers."""
    numbers, (penalty,) = (part.value for part in state.value)
    cells = [_as_character(number, int(penalty)) for number in np.ma.getdata(numbers).tolist()]
    if numbers.dtype.kind == "f":
        # NA is the NaN whose low word is 1954. Any other is the text "NaN".
        absent = np.isnan(numbers) & (numbers.view(np.int64) & 0xFFFFFFFF == 1954)
    else:
        absent = np.ma.getmaskarray(numbers)
    strings = [
        _object(RObjectType.CHAR, None if blank else cell.encode(), CharFlags.ASCII)
        for cell, blank in zip(cells, absent, strict=True)
    ]
    return _object(RObjectType.STR, None).info, strings


def _as_character(number: float, penalty: int) -> str:
    """Write a number as R does, with 15 digits at most.

    It has an exponent if that saves more than `penalty` characters, which is R's option ``scipen``.
    """
    if isinstance(number, int):
        return str(number)
    if not np.isfinite(number):
        return str(number).replace("inf", "Inf").replace("nan", "NaN")
    mantissa, exponent = f"{number + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").removesuffix(".")
    decimals = max(0, len(mantissa.partition(".")[2]) - int(exponent))
    fixed, scientific = f"{number + 0.0:.{decimals}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    """Expand a sequence such as ``1:n``, which R stores as its length, start and step."""
    length, start, step = map(int, state.value)
    check_size(8 * length)
    return _object(RObjectType.INT, None).info, (start + step * np.arange(length)).astype(np.int32)


def _unwrapped(state: RObject) -> tuple[RObjectInfo, Any]:
    """Take a list out of the wrapper that R may put around it to hold its attributes."""
    return replace(state.value[0].info, attributes=False), state.value[0].value


_ALTREP = {
    **DEFAULT_ALTREP_MAP,
    b"deferred_string": _deferred_text,
    b"compact_intseq": _integer_sequence,
    b"wrap_list": _unwrapped,
}
"""How to expand each of R's compact forms (ALTREP)."""
