"""From a file's bytes to its text."""

import codecs
import re
from contextlib import suppress

from ablink._files.source import Source
from ablink._files.table import NoSuchColumn
from ablink._support.errors import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, once escaped
_BEYOND_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4,}")  # no Western word has so many accents in a row


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > min(len(raw), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1


def _guessed(title: str, raw: bytes) -> str:
    """UTF-8 or Windows-1252, with a warning if it is both, or looks like neither."""
    with suppress(UnicodeDecodeError):
        return raw.decode("utf-8")
    text = raw.decode("utf-8", "surrogateescape")
    if len(_BEYOND_ASCII.findall(text)) > len(_STRAY.findall(text)) and (first := _STRAY.search(text)):
        warn(f"{title} is UTF-8 but for some bytes from line {_line_of(first)} on, which were read as Windows-1252")
        return _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    text = raw.decode("cp1252")
    if odd := _NOT_WESTERN.search(text):
        warn(
            f"{title} was read as Windows-1252, but line {_line_of(odd)} then has {odd[0][:20]!r}; if that is wrong, "
            "name the code page with --encoding"
        )
    return text


def text_of(source: Source, encoding: str | None) -> str:
    """With plain line ends."""
    raw = source.read()
    encoding = encoding or _marked_encoding(raw)
    if not encoding and b"\x00" in raw.rstrip(b"\x1a\x00"):
        raise _foreign(source)
    try:
        text = raw.decode(encoding) if encoding else _guessed(source.title, raw)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"cannot decode {source.title} ({error}); name its encoding with --encoding") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise _foreign(source)
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _foreign(source: Source) -> ValueError:
    return NoSuchColumn(
        f"{source.title} is neither text nor a format that ablink reads; save it as CSV, or if it is text, name its "
        "encoding with --encoding"
    )
