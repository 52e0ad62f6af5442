"""From a file's bytes to plain UTF-8: compression, encodings and line ends."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from ablink._errors import warn

_SIGNATURES = {
    "an Excel workbook or a zip archive": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "an HDF5 or NetCDF file": (b"\x89HDF", b"CDF\x01", b"CDF\x02"),
    "a TIFF image": (b"II*\0", b"MM\0*"),
}
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")


def _decode_western(raw: bytes, path: Path) -> str:
    """Windows-1252 for the bytes that are not UTF-8, since files pasted together can hold both."""
    text = raw.decode("utf-8", "surrogateescape")
    # Western words seldom have three accents in a row, while other scripts have little else.
    if run := re.search("[\udc80-\udcff]{3}", text):
        line = len(text[: run.end()].splitlines())
        warn(f"{path}, line {line}: the text looks garbled as Windows-1252; name its code page with --encoding")
    return re.sub("[\udc80-\udcff]+", lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    # In UTF-16, every digit and delimiter comes with a zero byte, always on the same side.
    head = raw[:4096]
    lead = head[::2].count(0) - head[1::2].count(0)
    if abs(lead) > len(head) / 8:
        return raw.decode("utf-16-be" if lead > 0 else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in raw:
            raise
        return _decode_western(raw, path)


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """The file's text as UTF-8, with line feeds for line ends and no NUL."""
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    except (EOFError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: its gzip data are cut short or damaged") from error
    for kind, signatures in _SIGNATURES.items():
        if raw.startswith(signatures):
            raise ValueError(f"{path} is {kind}, not delimited text; export the table as CSV")
    not_text = f"{path} is not {encoding or 'UTF-8, UTF-16 or Windows-1252'} text; export it as CSV, or set --encoding"
    try:
        raw = (raw.decode(encoding) if encoding else _decode(raw, path)).encode()
    except LookupError as error:
        raise ValueError(f"--encoding {encoding} is unknown; use a name such as utf-8 or cp1250") from error
    except UnicodeError as error:
        raise ValueError(not_text) from error
    raw = raw.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a\0")  # DOS programs end a file with Ctrl-Z
    if b"\0" in raw or _CONTROL_CHARACTER.search(raw, 0, 4096):
        raise ValueError(not_text)
    # Two carriage returns come from translating line ends twice.
    return raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
