"""One page of text, tables and charts that needs no network. Every string that is passed in is shown as text."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from commonwatt.charts.bundle import bundle


@dataclass(frozen=True)
class Series:
    name: str
    x: Sequence[float] | Sequence[str] | Sequence[datetime]
    """Rising numbers, categories, or times, which are shown as their own clock reads."""
    y: Sequence[float | None]
    """None or NaN leaves a gap."""
    kind: Literal["line", "step", "points", "bar"] = "line"
    """A step holds until the next x, and the last is as wide as the one before it."""
    spread: Sequence[tuple[float, float]] = ()
    """The ends of each value's whisker."""


@dataclass(frozen=True)
class Chart:
    x_title: str
    y_title: str
    series: Sequence[Series]
    x_ticks: Sequence[float] = ()
    """By default, round values."""
    y_reach: Sequence[float] = ()
    """Values that the y axis must hold, so that charts can share a scale."""


class Markup(NamedTuple):
    html: str


class Row(NamedTuple):
    """Charts side by side where there is room, each under its caption."""

    charts: Mapping[str, Chart]


Part = Markup | Chart | Row


def heading(text: str) -> Markup:
    return Markup(f"<h2>{html.escape(text)}</h2>")


def paragraph(text: str, style: Literal["", "source", "warning", "answer"] = "") -> Markup:
    return Markup(f'<p class="{style}">{html.escape(text)}</p>')


def terms(meanings: Mapping[str, str]) -> Markup:
    """A list in which each item starts with its name, in bold."""
    items = (f"<li><b>{html.escape(name)}.</b> {html.escape(text)}</li>" for name, text in meanings.items())
    return Markup(f"<ul>{''.join(items)}</ul>")


def split_bars(names: tuple[str, str], rows: Sequence[tuple[str, float, float, str]]) -> Markup:
    """A bar for each row: its label, its two parts, which are not negative, and the text at its end."""
    longest = max(first + second for _, first, second, _ in rows) or 1.0

    def bar(first: float, second: float) -> str:
        start, width = 100 * first / longest, 100 * second / longest
        parts = f'<rect width="{start:.2f}%"/><rect x="{start:.2f}%" width="{width:.2f}%"/>'
        return f'<svg aria-hidden="true">{parts}</svg>'

    key = "".join(
        f"<span>{bar(*parts)}{html.escape(name)}</span>"
        for name, parts in zip(names, ((longest, 0), (0, longest)), strict=True)
    )
    lines = "".join(
        f"<span>{html.escape(label)}</span>{bar(first, second)}<span>{html.escape(text)}</span>"
        for label, first, second, text in rows
    )
    return Markup(f'<div class="split"><div class="legend">{key}</div>{lines}</div>')


def links(names: Iterable[str]) -> Markup:
    """To files that lie beside the page."""
    anchors = ", ".join(f'<a href="./{name}">{name}</a>' for name in map(html.escape, names))
    return Markup(f'<p class="source">Data: {anchors}</p>')


def table(
    rows: Iterable[Sequence[str]], style: Literal["", "tally", "claims", "words", "narrow"] = ""
) -> Markup:
    """The first row is the heading. Without a style, all columns but the first are set as numbers."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *rest = rows
    body = "\n".join(line("td", row) for row in rest)
    markup = f'<table class="{style}"><thead>{line("th", head)}</thead><tbody>{body}</tbody></table>'
    return Markup(f'<div class="scroll" tabindex="0">{markup}</div>')


def render(title: str, parts: Iterable[Part]) -> str:
    """The page's HTML."""
    figures: list[dict[str, object]] = []

    def markup(part: Part) -> str:
        if isinstance(part, Chart):
            figures.append(_figure(part))
            return "<figure></figure>"
        if isinstance(part, Row):
            cells = (
                f"<div><h3>{html.escape(name)}</h3>{markup(chart)}</div>"
                for name, chart in part.charts.items()
            )
            return f'<div class="row">{"".join(cells)}</div>'
        return part.html

    body = "\n".join(map(markup, parts))
    title, body = _writable(html.escape(title)), _writable(body)
    return bundle("commonwatt.charts", ["page"], ["figure"], figures, title=title, body=body)


def _writable(text: str) -> str:
    """A file name that is not UTF-8 holds characters that no page can."""
    return text.encode(errors="replace").decode()


def _figure(chart: Chart) -> dict[str, object]:
    """What figure.js draws. A category becomes its position, and a time its milliseconds."""
    names = list(dict.fromkeys(x for series in chart.series for x in series.x if isinstance(x, str)))
    places = {name: place for place, name in enumerate(names)}

    def position(x: float | str | datetime) -> float:
        if isinstance(x, datetime):
            return round(1000 * x.replace(tzinfo=UTC).timestamp())
        return places[x] if isinstance(x, str) else float(x)

    return {
        "xTitle": _writable(chart.x_title),
        "yTitle": _writable(chart.y_title),
        "xTicks": list(map(float, chart.x_ticks)),
        "yReach": list(map(float, chart.y_reach)),
        "categories": list(map(_writable, names)),
        "timed": any(isinstance(x, datetime) for series in chart.series for x in series.x[:1]),
        "series": [
            {
                "name": _writable(series.name),
                "kind": series.kind,
                "x": list(map(position, series.x)),
                "y": [None if y is None else float(y) for y in series.y],
                "spread": [list(map(float, ends)) for ends in series.spread],
            }
            for series in chart.series
        ],
    }
