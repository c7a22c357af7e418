"""Text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = re.compile(r"(?<!\0)\0++(?=[\s,;]|$)")  # zero bytes that fill out a field of fixed width
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_TYPESET = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{NO-BREAK SPACE}": " ",
        "\N{BYTE ORDER MARK}": None,
        "\N{ZERO WIDTH SPACE}": None,
    }
)


def plain(text: str) -> str:
    """With the signs of typeset text, as pasted from a paper or a spreadsheet, in ASCII."""
    return text.translate(_TYPESET)


def printable(text: str) -> str:
    """With spaces for control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def counted(count: Any, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def read_text(path: Path) -> str:
    return decoded(path.read_bytes(), path.name)


def decoded(content: bytes, name: str) -> str:
    """A file's text, with plain line ends. Numbers read the same in every Windows code page."""
    encoding = next((own for mark, own in _MARKS if content.startswith(mark)), "utf-8-sig")
    head = content[:200]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if encoding == "utf-8-sig" and abs(odd_zeros - even_zeros) > len(head) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        text = _PADDING.sub("", text).replace("\0", "\N{REPLACEMENT CHARACTER}")
        if not text.strip() or _CONTROL.search(text) or "\n" not in text.replace("\r", "\n"):
            raise ValueError(f"{name} is not a text file")
    return (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).rstrip("\x1a")
