"""From a file's bytes to its lines."""

import codecs
import contextlib
import functools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.io.limits import LINE_BYTES, WHOLE_FILE_BYTES
from cofactor.memory import require_room

# UTF-32's marks come first, since the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BLOCK = 1 << 22  # bytes
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([ -~]*?)["']""")
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}


class TextFile:
    """A file in any usual encoding.

    Unless `encoding` or an XML declaration names it, a legacy code page is read as Windows-1252.
    Numbers are the same in all of them.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self.path, self._encoding, self._guessed = Path(path), encoding, False

    def read(self) -> str:
        with contextlib.suppress(OSError):
            _require_small(self.path, self.path.stat().st_size)
        return "".join(self.blocks(whole=True))

    def blocks(self, whole: bool = False) -> Iterator[str]:
        """Some lines at a time; or any pieces, of a text that is to be kept `whole`."""
        path = self.path
        try:
            with path.open("rb") as file:
                data, rest, size = file.read(_BLOCK), "", 0
                decode = self._decoder(data[:200])
                while data:
                    _require_small(path, (size := size + len(data)) * whole)
                    following = file.read(_BLOCK)
                    text, data = rest + decode(data, not following), following
                    if "\0" in text:
                        raise InputError(f"{path}: this is not a text file")
                    end = len(text)
                    if following and not whole:
                        end = (text.rfind("\n") + 1) or text.rstrip("\r").rfind("\r") + 1
                    if len(rest := text[end:]) > LINE_BYTES:
                        raise InputError(f"{path}: a line is longer than {LINE_BYTES} characters")
                    yield text[:end].removeprefix("\ufeff")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from None
        except UnicodeError:
            what = f"not in {self._encoding}" if self._encoding else "damaged or cut short"
            raise InputError(f"{path}: the text is {what}") from None
        except LookupError as error:
            raise InputError(f"{path}{', line 1' * (not self._encoding)}: {error}") from None

    def warn_of(self, names: Iterable[str]) -> None:
        """If one of these names, which were read here, depends on the guess of a code page."""
        if self._guessed and (name := next((n for n in names if not n.isascii()), None)):
            self._guessed = False
            warn(
                f"{self.path} is not in UTF-8, and {str(name)!r} was read as Windows-1252; name "
                "the code page with --encoding, such as cp1250 (in Python: encoding=)",
                CofactorWarning,
            )

    def _decoder(self, head: bytes) -> Callable[[bytes, bool], str]:
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return codecs.getincrementaldecoder(encoding)().decode
        for zeros, others, order in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
            if zeros.count(0) > len(zeros) / 2 and 0 not in others:
                return codecs.getincrementaldecoder(f"utf-16-{order}")().decode
        named, errors = self._encoding, "strict"
        if not named and (found := _DECLARATION.match(head)) and b"utf" not in found[1].lower():
            named, errors = found[1].decode().lower().replace("cp-", "cp"), "replace"
        if named:
            head.decode(named, "replace")  # refuses a codec that is not for text
            return codecs.getincrementaldecoder(named)(errors).decode
        return functools.partial(self._either, codecs.getincrementaldecoder("utf-8")())

    def _either(self, modern: codecs.IncrementalDecoder, data: bytes, last: bool) -> str:
        """Line by line where need be, since a file may have been edited in both."""
        try:
            return modern.decode(data, last)
        except UnicodeDecodeError:
            data, self._guessed = modern.getstate()[0] + data, True
            modern.reset()
        if len(lines := data.splitlines(keepends=True)) > 1:
            return "".join(self._either(modern, line, last) for line in lines)
        return data.decode("cp1252", "replace")


def lines_of(text: str) -> list[str]:
    """With any line ends, with plain blanks and minus signs, and with accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = re.sub(r"\r{1,3}\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return text.rstrip("\x1a").split("\n")


def _require_small(path: Path, size: int) -> None:
    if size > WHOLE_FILE_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {WHOLE_FILE_BYTES >> 30} GiB")
    require_room([size], f"{path}: reading it")
