"""Bytes to text, and text that is safe to print."""

import codecs

from commonwatt.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
WESTERN = "cp1252"


def decode_text(data: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; failing those, Windows-1252."""
    return decode(data, name, guess_encoding(data))


def guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return WESTERN
    return "utf-8"


def decode(data: bytes, name: str, encoding: str) -> str:
    try:
        # Windows-1252 leaves five bytes undefined, which other code pages use for letters.
        text = data.decode(encoding, "replace" if encoding == WESTERN else "strict")
    except LookupError:
        raise InputError(
            f"{name}: unknown encoding {quote(encoding)}; use a name such as cp1250 or shift_jis"
        ) from None
    except ValueError as error:
        place = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"{name}: not valid {printable(encoding)} text{place}; save it as UTF-8") from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name}: not a text file (it holds zero bytes); save it as UTF-8 text")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quote(text: object, limit: int = 60) -> str:
    """A short quotation of something from the user's file, for a message."""
    shown = " ".join(str(text)[: 4 * limit].split())
    return f'"{printable(shown[:limit])}{"..." if len(shown) > limit else ""}"'
