"""From a file's bytes to its lines."""

import codecs
import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from cofactor.errors import InputError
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


def read_text(path: Path) -> str:
    """All of `text_blocks`."""
    with contextlib.suppress(OSError):
        _require_small(path, path.stat().st_size)
    return "".join(text_blocks(path, whole=True))


def text_blocks(path: Path, whole: bool = False) -> Iterator[str]:
    """The text of a file in any usual encoding, some lines at a time; or to be kept `whole`.

    A legacy code page is read as Windows-1252, unless an XML declaration names it. Numbers are the
    same in all of them.
    """
    try:
        with path.open("rb") as file:
            data, rest, size = file.read(_BLOCK), "", 0
            decode = _decoder(data[:200])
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
        raise InputError(f"{path}: the text is damaged or cut short") from None
    except LookupError as error:
        raise InputError(f"{path}, line 1: {error}") from None


def lines_of(text: str) -> list[str]:
    """With any line ends, and with plain blanks and minus signs."""
    if not text.isascii():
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


def _decoder(head: bytes) -> Callable[[bytes, bool], str]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return codecs.getincrementaldecoder(encoding)().decode
    for zeros, others, order in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return codecs.getincrementaldecoder(f"utf-16-{order}")().decode
    if (declared := _DECLARATION.match(head)) and not declared[1].lower().startswith(b"utf"):
        encoding = declared[1].decode().lower().replace("cp-", "cp")
        head.decode(encoding, "replace")  # refuses a codec that is not for text
        return codecs.getincrementaldecoder(encoding)("replace").decode
    modern = codecs.getincrementaldecoder("utf-8")()

    def decode(data: bytes, last: bool) -> str:
        try:
            return modern.decode(data, last)
        except UnicodeDecodeError:
            data = modern.getstate()[0] + data
            modern.reset()
            return data.decode("cp1252", "replace")

    return decode
