"""Bytes to text, and text that is safe to print."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from commonwatt.errors import InputError

WESTERN = "cp1252"
_CODE_PAGES = (
    WESTERN,
    *(f"cp{n}" for n in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950, 850)),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name, if it has one, in front of every problem found inside."""
    try:
        yield
    except (InputError, MemoryError) as error:
        problems = (
            error.problems if isinstance(error, InputError) else ["is too large for the memory at hand"]
        )
        raise InputError(*(f"{printable(name)}: " * bool(name) + problem for problem in problems)) from None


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


def code_page(data: bytes, words: Iterable[str]) -> str:
    """A file does not name its code page, but only the right one spells the names that the user gave."""
    wanted = [word for word in words if not word.isascii()]
    for page in _CODE_PAGES:
        with suppress(UnicodeError):
            if all(word.encode(page) in data for word in wanted):
                return page
    return WESTERN


def decode(data: bytes, encoding: str) -> str:
    try:
        # Windows-1252 leaves five bytes undefined, which other code pages use for letters.
        text = data.decode(encoding, "replace" if encoding == WESTERN else "strict")
    except LookupError:
        raise InputError(
            f"unknown encoding {quote(encoding)}; use a name such as cp1250 or shift_jis"
        ) from None
    except ValueError as error:
        place = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"not valid {quote(encoding)} text{place}; save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("not a text file (it holds zero bytes); save it as UTF-8 text")
    return text


def plain(cell: str) -> str:
    """A cell without the typography and the guards that spreadsheets put around values."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'")


_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014\u2019", "---'", "\u200b\u200e\u200f\ufeff")


def fold(name: object) -> str:
    """A name as it is compared: without case or spacing."""
    return "".join(plain(str(name)).casefold().replace("_", " ").split())


def words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name)


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quote(text: object, limit: int = 60) -> str:
    """A short quotation of something from the user's file, for a message."""
    shown = " ".join(str(text)[: 4 * limit].split())
    return f'"{printable(shown[:limit])}{"..." if len(shown) > limit else ""}"'


def listing(items: Iterable[str], limit: int = 12) -> str:
    every = list(items)
    rest = f" and {len(every) - limit:,} more" if len(every) > limit else ""
    return ", ".join(every[:limit]) + rest
