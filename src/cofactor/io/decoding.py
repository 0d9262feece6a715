"""From a file's bytes to its lines."""

import codecs
import re
from pathlib import Path

from cofactor.errors import InputError

# UTF-32's marks come first, since the little-endian one starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([ -~]*?)["']""")
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}


def read_text(path: Path) -> str:
    """The text of a file in any usual encoding.

    A legacy code page is read as Windows-1252, unless an XML declaration names it. Numbers are the
    same in all of them.
    """
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except UnicodeError:
        raise InputError(f"{path}: the text is damaged or cut short") from None
    except LookupError as error:
        raise InputError(f"{path}, line 1: {error}") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text


def lines_of(text: str) -> list[str]:
    """With any line ends, and with plain blanks and minus signs."""
    if not text.isascii():
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.rstrip("\x1a").split("\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding).removeprefix("\ufeff")
    head = data[:200]
    for zeros, others, encoding in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return data.decode(f"utf-16-{encoding}")
    if (declared := _DECLARATION.match(head)) and not declared[1].lower().startswith(b"utf"):
        return data.decode(declared[1].decode().lower().replace("cp-", "cp"), errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
