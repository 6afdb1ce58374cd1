"""Text in any encoding, turned into UTF-8 whose lines end in LF or CR LF."""

import codecs
import re

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_SAMPLE = 2**16


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Decode `data` by its byte-order mark, else by `encoding`, else by its look."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:_SAMPLE])
    if encoding is not None:
        data = _recode(data, encoding)
    if len(_CONTROL.findall(data[:_SAMPLE])) > min(len(data), _SAMPLE) / 100:
        raise DataError(
            "The file is not text, or is damaged, and is in none of the other formats read: "
            "xlsx, xls, ods, Parquet, SAS, Stata, SPSS, .rds and .rda."
        )
    if (zero := data.find(b"\0")) >= 0:
        raise DataError(
            f"Line {len(data[: zero + 1].splitlines())} has a NUL character, so the file is "
            "damaged or was padded with them. Export it again, or delete those characters."
        )
    if not data.isascii():
        if encoding is None and not _decodes(data, "utf-8"):
            data = _from_code_page(data)
        # Files that were joined end to end have a mark before each part.
        data = data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data and re.search(rb"\r(?!\n)", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # The end-of-file byte of DOS programs.


def _unmarked_utf16(sample: bytes) -> str | None:
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} is not valid {encoding}. The file is cut short, or has another "
            'encoding: name it, as in encoding="cp1252".'
        ) from None


def _from_code_page(data: bytes) -> bytes:
    """Guess, and say so. A wrong code page garbles letters but leaves every digit alone."""
    lines = {n: line for n, line in enumerate(data.splitlines(), 1) if not line.isascii()}
    sample = b"\n".join([*lines.values(), b""])[:_SAMPLE].rsplit(b"\n", 1)[0]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    # Statistical detection is poor on a few characters among ASCII, the commonest case.
    if _is_lone_chinese(sample, runs):
        encoding = "gb18030"
    elif sum(map(len, runs)) < 1.5 * len(runs) or max(map(len, runs)) <= 2:
        _refuse_mixture(lines)
        encoding = "cp1252" if _decodes(data, "cp1252") else _detect(sample, ["cp1250", "cp932"])
    else:
        encoding = _detect(sample, ["cp1252", "cp1250", *_OTHER_SCRIPTS])
    recoded = _recode(data, encoding)
    number, line = next(iter(lines.items()))
    word = next(word for word in re.split(r'[,;\t"]', line.decode(encoding)) if not word.isascii())
    warn(
        f"The file is not UTF-8 and was read as {encoding}, so line {number} has {quote(word)}. "
        f'If that is right, pass encoding="{encoding}"; if not, name the right encoding.',
        DataWarning,
    )
    return recoded


def _is_lone_chinese(sample: bytes, runs: list[bytes]) -> bool:
    """Whether all is single characters of two bytes, some of which pass for UTF-8 by chance."""
    in_a_word = re.search(rb"[a-z][\x80-\xff]|[\x80-\xff][a-z]", sample)
    return all(len(run) == 2 for run in runs) and not in_a_word and _decodes(sample, "gb2312")


def _refuse_mixture(lines: dict[int, bytes]) -> None:
    """One name in two encodings would become two subjects, or two levels."""
    first = {_decodes(line, "utf-8"): number for number, line in reversed(lines.items())}
    if len(first) == 2:
        raise DataError(
            f"Line {first[True]} is UTF-8 and line {first[False]} is not. Save the file in one "
            'encoding or, if it has one, name it, as in encoding="cp1252".'
        )


def _detect(sample: bytes, candidates: list[str]) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=candidates).best()
    if best is None:
        raise DataError(
            "The file is not UTF-8, and its encoding could not be told. If it is text, name the "
            'encoding, as in encoding="cp1251".'
        )
    return best.encoding
