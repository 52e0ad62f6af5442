"""Decodes a text file's bytes into lines, a block at a time, and guesses the encoding if none is given."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from ablink._files.source import Source, unreadable_as_error
from ablink._files.table import NoSuchColumn
from ablink._support.errors import warn

Line = tuple[int, str]
"""A line's number, and its text without the line end."""

LONGEST_LINE = 50_000_000  # characters
MOST_PADDING = 2**20  # zero bytes at a file's end

_BLOCK_BYTES = 2**18  # that are read and decoded at a time
_DISK_SECTOR = 512  # bytes; a crash or a broken download leaves whole sectors of zeros
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, once escaped
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4,}")  # no Western word has so many accents in a row
_CR_LF = re.compile(r"(?<!\r)\r+\n")  # each conversion to Windows line ends can add another CR


def _marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, by a byte order mark or UTF-16's zeros, or else None."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > min(len(raw), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _with_plain_ends(text: str) -> str:
    """Return the text with every kind of line end as a single line feed."""
    if "\r" not in text:
        return text
    return (_CR_LF.sub("\n", text) if "\r\r" in text else text.replace("\r\n", "\n")).replace("\r", "\n")


class _Guesser:
    """Decodes the blocks of a file of unknown encoding, as UTF-8 or Windows-1252.

    `doubts` collects warnings for the user that the guess may be wrong, one of each kind.
    """

    def __init__(self) -> None:
        self.doubts: dict[str, str] = {}
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._valid = self._strays = 0  # characters beyond ASCII so far, and bytes that are not UTF-8
        self._is_utf8 = False
        self._first_stray_line = 0

    def decode(self, raw: bytes, final: bool, line: int) -> str:
        """Return the text of a block of bytes that starts on this `line`. `final` marks the file's last block."""
        text = self._decoder.decode(raw, final)
        if text.isascii():
            return text

        def line_of(match: re.Match[str]) -> int:
            return line + _with_plain_ends(match.string[: match.start()]).count("\n")

        strays = len(text) - len(_STRAY.sub("", text))
        self._strays += strays
        self._valid += len(text) - len(text.encode("ascii", "ignore")) - strays
        if not self._first_stray_line and (first := _STRAY.search(text)):
            self._first_stray_line = line_of(first)
        if not strays or self._valid > self._strays:
            self._is_utf8 = True
            text = _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
        else:
            text = text.encode("utf-8", "surrogateescape").decode("cp1252")
            if odd := _NOT_WESTERN.search(text):
                self.doubts.setdefault(
                    "code page",
                    f"was read as Windows-1252, but line {line_of(odd)} then has {odd[0][:20]!r}; if that is wrong, "
                    "name the code page with --encoding",
                )
        if self._is_utf8 and self._strays:
            self.doubts["mixed"] = (
                f"is UTF-8 but for some bytes from line {self._first_stray_line} on, which were read as Windows-1252"
            )
        return text


class Lines:
    """A text file's numbered lines. Each iteration reads the file anew, but each warning is given only once.

    Attributes:
        bytes_read: How many of the file's bytes the latest iteration has read.
        unfinished_line: The number of the last line, once that is known to have no line end.
    """

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source, self._encoding = source, encoding or _marked_encoding(source.head)
        self._warned: set[str] = set()
        self._line = 1
        self.bytes_read = 0
        self.unfinished_line: int | None = None

    def __iter__(self) -> Iterator[Line]:
        return enumerate(chain.from_iterable(self._blocks_of_lines()), 1)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{self._source.title} {message}")

    def _raw_blocks(self) -> Iterator[tuple[bytes, bool]]:
        """Yield each block of the file's bytes, and whether it is the last."""
        self.bytes_read = 0
        with self._source.open() as file:
            final = False
            while not final:
                with unreadable_as_error(self._source.title):
                    raw = file.read(_BLOCK_BYTES)
                self.bytes_read += len(raw)
                final = len(raw) < _BLOCK_BYTES
                yield raw, final

    def _decoded(self) -> Iterator[str]:
        """Yield the file's text in blocks, and raise `ValueError` with advice if it cannot be decoded."""
        title, guesser, final = self._source.title, _Guesser(), False
        try:
            if self._encoding:
                "".encode(self._encoding)  # this refuses a codec that is not for text
            decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
            for raw, final in self._raw_blocks():
                if decoder is None and b"\x00" in raw.rstrip(b"\x1a\x00"):
                    raise _foreign(self._source)
                yield decoder.decode(raw, final) if decoder else guesser.decode(raw, final, self._line)
                for doubt in guesser.doubts.values():
                    self._warn(doubt)
        except (UnicodeError, LookupError) as error:
            reason = getattr(error, "reason", error)  # its position would count from the start of a block
            if final and re.search("truncated|incomplete|unexpected end", str(reason)):
                raise ValueError(
                    f"{title} ends in the middle of a character, so it may be cut short; get a whole copy, or name "
                    "its encoding with --encoding"
                ) from None
            raise ValueError(f"cannot decode {title} ({reason}); name its encoding with --encoding") from None

    def _texts(self) -> Iterator[str]:
        """Yield the file's text in blocks, with every line end as a line feed, and without trailing NULs or Ctrl-Zs."""
        held = ""  # the next block shows whether these characters are part of a line end, or padding
        for decoded in self._decoded():
            decoded = held + decoded.replace("\ufeff", "")
            text = decoded.rstrip("\r\x1a\x00")
            held = decoded[len(text) :]
            if "\x00" in text:
                raise _foreign(self._source)
            if len(held) > MOST_PADDING:
                if "\x00" in held:
                    raise zeros_error(self._source)
                text, held = decoded, ""
            yield _with_plain_ends(text)
        if (zeros := held.count("\x00")) >= _DISK_SECTOR:
            self._warn(f"ends in {zeros:,} zero bytes, so it may be cut short; check that it has all its rows")
        yield "\n" * held.count("\r")

    def _blocks_of_lines(self) -> Iterator[list[str]]:
        """Yield lists of whole lines, joining any line that runs across blocks."""
        pieces: list[str] = []  # of a line that has not ended yet
        self._line = 1
        for text in self._texts():
            *lines, rest = text.split("\n")
            if lines:
                lines[0], pieces = "".join([*pieces, lines[0]]), []
                self._line += len(lines)
                yield lines
            pieces.append(rest)
            if sum(map(len, pieces)) > LONGEST_LINE:
                raise NoSuchColumn(
                    f"{self._source.title} takes {self._source.size / 1e9:,.2f} GB, and its line {self._line} is past "
                    f"the limit of {LONGEST_LINE:,} characters; save the table with a line for each row"
                )
        if any(pieces):
            self.unfinished_line = self._line
            yield ["".join(pieces)]


def zeros_error(source: Source) -> ValueError:
    """Return the error for a text file that has more zero bytes in a row than any padding would."""
    return NoSuchColumn(
        f"{source.title} takes {source.size / 1e9:,.2f} GB, but has a run of zero bytes past the limit of "
        f"{MOST_PADDING / 1e6:.0f} MB, so it is not text or was never written in full; get a whole copy"
    )


def _foreign(source: Source) -> ValueError:
    return NoSuchColumn(
        f"{source.title} is neither text nor a format that ablink reads; save it as CSV, or if it is text, name its "
        "encoding with --encoding"
    )
