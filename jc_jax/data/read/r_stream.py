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
_PAIRLIST, _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 2, 23, 24, 248, 250, 252


def parse(data: bytes) -> tuple[RObject, str | None]:
    """Return the object of an unpacked file, and the encoding that the file names."""
    workspace = data.startswith(b"RD")
    stream = data[len(b"RDX3\n") :] if workspace else data
    parser = _Parser(stream[2:]) if stream.startswith(b"X\n") else None
    try:
        if parser is None:
            extension = ".rda" if workspace else ".rds"
            parsed = parse_other_format(data, altrep_constructor_dict=_COMPACT, extension=extension)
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


class _Parser(ParserXDR):
    """Also reads the kinds of object that a workspace with a fitted model has."""

    def __init__(self, data: bytes) -> None:
        super().__init__(memoryview(data), expand_altrep=True, altrep_constructor_dict=_COMPACT)
        self.data = data

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        seen = [] if reference_list is None else reference_list
        if info_int in _BYTECODE:
            return super().parse_R_object(seen, bytecode_rep_list, info_int)
        kind = self._next_kind()
        if kind == _PAIRLIST:
            return self._pairlist(seen)
        if kind not in (_RAW, _WEAK_REFERENCE, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            # A function inside byte code counts its own repeats, so the outer list stops here.
            return super().parse_R_object(seen)
        flags, found = self.parse_int(), _object(RObjectType.NIL, None)
        if kind == _RAW:
            found = _object(RObjectType.INT, self._parse_array(np.uint8))
        elif kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(seen)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            seen.append(found)
        if kind in (_RAW, _WEAK_REFERENCE) and parse_r_object_info(flags).attributes:
            found.attributes = self.parse_R_object(seen)
        return found

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        if self.file.tell() + length * np.dtype(dtype).itemsize > len(self.data):
            raise EOFError
        return super()._parse_array_values(dtype, length)

    def _next_kind(self) -> int:
        """The type of the next object, which is the last of its four bytes of flags."""
        if (at := self.file.tell() + 3) >= len(self.data):
            raise EOFError
        return self.data[at]

    def _pairlist(self, seen: list[RObject]) -> RObject:
        """Read link by link: recursion would overflow on a workspace of many objects."""
        links = []
        while self._next_kind() == _PAIRLIST:
            info = parse_r_object_info(self.parse_int())
            attributes = self.parse_R_object(seen) if info.attributes else None
            tag = self.parse_R_object(seen) if info.tag else None
            links.append((info, attributes, tag, self.parse_R_object(seen)))
        rest = self.parse_R_object(seen)
        for info, attributes, tag, head in reversed(links):
            rest = RObject(info, (head, rest), attributes, tag)
        return rest


def _object(kind: RObjectType, value: Any, flags: int = 0) -> RObject:
    return RObject(RObjectInfo(kind, False, False, False, flags, 0), value, None)


def _deferred_text(state: RObject) -> tuple[RObjectInfo, Any]:
    """The result of as.character(numbers), which R stores as the numbers."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])
    cells = [_as_character(number, penalty) for number in np.ma.getdata(numbers).tolist()]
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
    """Write 15 digits at most, with an exponent where that saves more than `penalty` characters."""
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
    length, start, step = map(int, state.value)
    check_size(8 * length)
    return _object(RObjectType.INT, None).info, (start + step * np.arange(length)).astype(np.int32)


def _unwrapped(state: RObject) -> tuple[RObjectInfo, Any]:
    return replace(state.value[0].info, attributes=False), state.value[0].value


_COMPACT = {
    **DEFAULT_ALTREP_MAP,
    b"deferred_string": _deferred_text,
    b"compact_intseq": _integer_sequence,
    b"wrap_list": _unwrapped,
}
"""How to expand each of R's compact forms (ALTREP)."""
