"""Several tables, one below another in a sheet."""

import re
from dataclasses import dataclass, replace

from commonwatt.series.cells import Cell, cell_of, classify
from commonwatt.series.formats.sheet import Sheet, check_blocks
from commonwatt.series.table import counts_columns, is_aside
from commonwatt.series.zones import ABOUT_THE_ZONE

_FOR_THE_WHOLE_FILE = (ABOUT_THE_ZONE.pattern, r"\bunits?\b|\beinheit|\bvalues (are )?in\b")
PAGE_OR_DATE = re.compile(r"\d+[-/.:]\d[-/.:\d]*|\b(page|seite|pagina) \d.*", re.I)
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_SMALL_NUMBERS = re.compile(r"(?:-?\d{1,7}(?:\.\d{1,20})?(?:\0+|$))+")


@dataclass
class _Span:
    """Rows of the sheet. What lies between `top` and `heading` is the title."""

    top: int
    heading: int  # may be an earlier block's
    first: int
    last: int


def split_blocks(sheet: Sheet) -> list[Sheet]:
    spans = [] if sheet.declared or _has_no_stamps(sheet.rows) else _spans(sheet.rows)
    if len(spans) < 2:
        return [sheet]
    check_blocks(len(spans))
    blocks = []
    for span, end in zip(spans, [*(later.top for later in spans[1:]), len(sheet.rows)], strict=True):
        above = [n for n in range(span.top, span.first) if n != span.heading]
        title = [text for n in above if any(map(str.isalnum, text := " ".join(sheet.rows[n]).strip()[:300]))]
        shared = [
            n
            for pattern in _FOR_THE_WHOLE_FILE
            if not any(re.search(pattern, text, re.I) for text in title)
            for n in range(min(spans[0].heading, span.top, 50))
            if re.search(pattern, " ".join(sheet.rows[n])[:300], re.I)
        ]
        if span.heading < span.top:
            taken = [*shared, *above, span.heading, *range(span.first, end)]
        else:
            taken = [*shared, *range(span.top, end)]
        rows, lines = [sheet.rows[n] for n in taken], [sheet.lines[n] for n in taken]
        blocks.append(replace(sheet, rows=rows, lines=lines, title=tuple(title[-20:])))
    return blocks


def continues(first: Sheet, later: Sheet) -> bool:
    """Is a block with the same heading more of the first, as pages and joined downloads are?"""
    known = {PAGE_OR_DATE.sub("", line) for line in first.title}
    return all(is_aside([line]) or PAGE_OR_DATE.sub("", line) in known for line in later.title)


def _has_no_stamps(rows: list[list[str]]) -> bool:
    """A quick test of a whole sheet: below its top there are only numbers that cannot be dates. It may miss."""
    if any(_stamp_column(row) is not None for row in rows[:20] if row):
        return False
    cells = "\0".join(["", *map("\0".join, rows[20:])]).encode(errors="replace").translate(_DIGITS_AS_ZERO)
    marks = cells.translate(None, b"0")
    return not (
        marks.translate(None, b"\0.eE-") or b".." in marks or b"0-" in cells or b"\0" + b"0" * 8 in cells
    )


def _spans(rows: list[list[str]]) -> list[_Span]:
    """A block opens with a heading, or with a title after which the stamps start again."""
    spans: list[_Span] = []
    heading, titled, column = None, False, 0
    for index, row in enumerate(rows):
        if not row or is_aside(row):
            continue
        if heading is None and not titled and spans and _goes_on(row, column, rows[spans[-1].first]):
            spans[-1].last = index
        elif _SMALL_NUMBERS.fullmatch("\0".join(row)) and not counts_columns(row):
            titled = True  # A quick way past nearly every row of a file with no stamps.
        elif (stamp := _stamp_column(row)) is None:
            heading, titled = index if _is_heading(row) else heading, True
        else:
            again = titled and spans and cell_of(row, stamp) == cell_of(rows[spans[-1].first], stamp)
            if heading is not None or again:
                if spans and spans[-1].first == spans[-1].last:  # one row is a preamble
                    spans.pop()
                if heading is not None or spans:
                    top = spans[-1].last + 1 if spans else 0
                    spans.append(_Span(top, spans[-1].heading if heading is None else heading, index, index))
                    column = stamp
            elif spans and stamp == column:
                spans[-1].last = index
            heading, titled = None, False
    return spans[:-1] if spans and spans[-1].first == spans[-1].last else spans


def _goes_on(row: list[str], column: int, first: list[str]) -> bool:
    """A quick test, for nearly every row of a file."""
    stamp, like = cell_of(row, column), first[column]
    return (
        stamp[:1].isdigit()
        and len(stamp) == len(like)
        and (column == 0 or len(row) == len(first))
        and len(row) > 1
    )


def _stamp_column(row: list[str]) -> int | None:
    """Where the stamp is, if this is a row of data."""
    kinds = [classify(cell) for cell in row[:12]]
    if counts_columns(row):
        return None
    if kinds[0] is Cell.DATE and Cell.TEXT not in kinds and (len(row) > 1 or ":" in row[0]):
        return 0
    for column, kind in enumerate(kinds):
        stamp = kind in (Cell.DATE, Cell.CLOCK) or re.fullmatch(
            r"[12]\d{9}(\d{3})?|20\d{6}(\d{4})?", row[column]
        )
        if stamp and Cell.NUMBER in (kinds if kind is Cell.DATE else kinds[column + 1 :]):
            return column
    return None


def _is_heading(row: list[str]) -> bool:
    kinds = [classify(cell) for cell in row[:12]]
    return counts_columns(row) or (len(row) > 1 and Cell.NUMBER not in kinds and Cell.DATE not in kinds)
