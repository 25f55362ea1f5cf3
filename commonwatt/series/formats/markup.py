"""XML, parsed within the limits; and the series that its formats publish in pieces."""

import re
import sys
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml.ElementTree import fromstring  # type: ignore[import-untyped]
from numpy.typing import NDArray

from commonwatt.errors import InputError
from commonwatt.series.formats.sheet import MAX_DEPTH, MAX_ELEMENTS, MAX_ROW_CHARACTERS, NoData, too_deep

_ONLY_OPENS = re.compile(rf"(?:<\w[^<>]*+(?<!/)>[^<]*+){{{MAX_DEPTH + 1}}}")


def parse_xml(text: str) -> Element:
    """The root, with no namespace on any tag."""
    if re.search(r"<(!doctype )?html\b", text[:2000], re.I):
        raise NoData("is a web page; save the data as CSV or xlsx")
    if text.count("<") - text.count("</") + text.count("=") > MAX_ELEMENTS:
        raise InputError(
            f"has more than {MAX_ELEMENTS:,} XML elements and attributes, the limit; export less"
        )
    if re.search(f"<[^<]{{{MAX_ROW_CHARACTERS}}}", text):
        raise InputError(f"has an XML element of more than {MAX_ROW_CHARACTERS:,} characters, the limit")
    if _ONLY_OPENS.search(text):
        raise too_deep()
    try:
        root: Element = fromstring(text.lstrip(), forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"is a web page or damaged XML ({error}); download it again") from None
    except ValueError:  # as defusedxml's refusals are
        raise InputError("declares a DTD or XML entities, which data files never do") from None
    level = [root]
    for _ in range(MAX_DEPTH):
        for element in level:
            element.tag = sys.intern(element.tag.rpartition("}")[2])
        level = [child for element in level for child in element]
    if level:
        raise too_deep()
    return root


def text_of(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


@dataclass(eq=False)
class Piece:
    """The readings of one series that have one interval length."""

    series: Hashable
    seconds: int
    title: tuple[str, ...]
    records: list[tuple[int, list[str]]] = field(default_factory=list)
    spans: list[tuple[int, int]] = field(default_factory=list)


def continuing(pieces: Iterable[Piece]) -> list[list[Piece]]:
    """Pieces of a series that never overlap are one whose interval changes. The likest in length join first."""
    groups: list[list[Piece]] = []
    latest: dict[Hashable, tuple[list[Piece], NDArray[np.int64]]] = {}
    for piece in sorted(pieces, key=lambda piece: -piece.seconds):
        own = np.sort(np.array(piece.spans, np.int64), axis=0)
        group, covered = latest.get(piece.series, ([], own[:0]))
        both = np.sort(np.concatenate([covered, own]), axis=0, kind="stable")
        if not group or _seconds(both) < _seconds(covered) + _seconds(own):
            group, both = [], own
            groups.append(group)
        group.append(piece)
        latest[piece.series] = group, both
    return groups


def _seconds(spans: NDArray[np.int64]) -> int:
    """How much time the spans cover. Their starts are sorted, and so are their ends."""
    starts, ends = spans.T
    return int((ends - np.maximum(starts, np.append(starts[0], ends[:-1]))).sum())


def titles(group: list[Piece]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(line for piece in group for line in piece.title if line))
