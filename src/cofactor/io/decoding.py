"""From a file's bytes to its lines."""

import codecs
import contextlib
import functools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from cofactor.errors import CofactorWarning, warn
from cofactor.io.errors import file_error, require_room_for
from cofactor.io.limits import LINE_BYTES, WHOLE_FILE_BYTES

# Byte-order marks. UTF-32's come first, since the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BLOCK = 1 << 22  # bytes: enough to hide Python's overhead, and little memory even as lines
_HEAD = 200  # bytes that the encoding is judged by, with room for an XML declaration
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([ -~]*?)["']""")
# No-break spaces, the typographic minus, and characters of no width.
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_DOS_END_OF_FILE = "\x1a"

# Takes the next bytes, and whether they are the last.
_Decoder = Callable[[bytes, bool], str]


class TextFile:
    """A file in any usual encoding.

    Unless `encoding` or an XML declaration names it, a legacy code page is read as Windows-1252.
    Numbers are the same in all of them.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self.path = Path(path)
        self._encoding = encoding
        self._guessed = False  # whether Windows-1252 was assumed, and no warning has said so yet

    def read(self) -> str:
        """The whole text."""
        with contextlib.suppress(OSError):  # Opening the file gives the better message.
            _require_small(self.path, self.path.stat().st_size)
        return "".join(self.blocks(whole=True))

    def blocks(self, whole: bool = False) -> Iterator[str]:
        """The text in blocks that end with a line.

        If the caller keeps the `whole` text, a block may end anywhere, and the size is limited.
        """
        path = self.path
        try:
            with path.open("rb") as file:
                yield from self._decoded_blocks(file, whole)
        except OSError as error:
            raise file_error(path, str(error.strerror or error)) from None
        except UnicodeError:
            what = f"not in {self._encoding}" if self._encoding else "damaged or cut short"
            raise file_error(path, f"the text is {what}") from None
        except LookupError as error:
            # An unknown encoding is the caller's, or else that of the XML declaration.
            raise file_error(path, str(error), None if self._encoding else 1) from None

    def warn_of(self, names: Iterable[str]) -> None:
        """Warn, once, if any of these names from the file depends on the guess of a code page."""
        if not self._guessed:
            return
        name = next((name for name in names if not name.isascii()), None)
        if name:
            self._guessed = False
            warn(
                f"{self.path} is not in UTF-8, and {str(name)!r} was read as Windows-1252; name "
                "the code page with --encoding, such as cp1250 (in Python: encoding=)",
                CofactorWarning,
            )

    def _decoded_blocks(self, file: BinaryIO, whole: bool) -> Iterator[str]:
        data = file.read(_BLOCK)
        decode = self._decoder(data[:_HEAD])
        size = 0
        unfinished_line = ""
        while data:
            size += len(data)
            if whole:
                _require_small(self.path, size)
            following = file.read(_BLOCK)
            is_last = not following
            text = unfinished_line + decode(data, is_last)
            data = following
            if "\0" in text:
                raise file_error(self.path, "this is not a text file")
            end = len(text) if whole or is_last else end_of_last_line(text)
            unfinished_line = text[end:]
            if len(unfinished_line) > LINE_BYTES:
                raise file_error(self.path, f"a line is longer than {LINE_BYTES} characters")
            yield text[:end].removeprefix("\ufeff")

    def _decoder(self, head: bytes) -> _Decoder:
        """Choose by the first bytes, or else the caller's encoding, or else an XML declaration."""
        if evident := _evident_encoding(head):
            return codecs.getincrementaldecoder(evident)().decode
        if self._encoding:
            return _named_decoder(self._encoding, "strict", head)
        if declared := _declared_code_page(head):
            return _named_decoder(declared, "replace", head)
        return functools.partial(self._utf8_or_legacy, codecs.getincrementaldecoder("utf-8")())

    def _utf8_or_legacy(self, utf8: codecs.IncrementalDecoder, data: bytes, last: bool) -> str:
        """Decode as UTF-8, and the lines for which that fails as Windows-1252.

        The choice is made line by line, since a file may have been edited in both.
        """
        try:
            return utf8.decode(data, last)
        except UnicodeDecodeError:
            pending, _ = utf8.getstate()
            data = pending + data
            utf8.reset()
            self._guessed = True
        lines = data.splitlines(keepends=True)
        if len(lines) > 1:
            return "".join(self._utf8_or_legacy(utf8, line, last) for line in lines)
        return data.decode("cp1252", "replace")


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or UTF-16 if every other byte is mostly zero."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2], head[1::2]
    for encoding, high, low in ("utf-16-le", odd, even), ("utf-16-be", even, odd):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def _declared_code_page(head: bytes) -> str | None:
    """The encoding in an XML declaration. One that claims Unicode is not relied on."""
    found = _DECLARATION.match(head)
    if not found or b"utf" in found[1].lower():
        return None
    return found[1].decode().lower().replace("cp-", "cp")


def _named_decoder(encoding: str, errors: str, head: bytes) -> _Decoder:
    head.decode(encoding, "replace")  # refuses a codec that is not for text
    return codecs.getincrementaldecoder(encoding)(errors).decode


def end_of_last_line(text: str) -> int:
    """The place after the last line end, or 0. A final CR does not count, as an LF may follow."""
    if "\n" in text:
        return text.rfind("\n") + 1
    return text.rstrip("\r").rfind("\r") + 1


def lines_of(text: str) -> list[str]:
    """Split at line ends of any system, make blanks and minus signs plain, and compose accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        # A line end that was converted more than once has several CRs. The plain case is faster.
        repeated = "\r\r\n" in text
        text = re.sub(r"\r{1,3}\n", "\n", text) if repeated else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return text.rstrip(_DOS_END_OF_FILE).split("\n")


def _require_small(path: Path, size: int) -> None:
    """Refuse a text that is too large to keep. Its lines and cells get 8 bytes for each byte."""
    if size > WHOLE_FILE_BYTES:
        raise file_error(path, f"it is larger than the limit of {WHOLE_FILE_BYTES >> 30} GiB")
    require_room_for(path, [size], "reading it")
