"""Rows that are for the same time: which only repeat, and what to advise about the others."""

import numpy as np

from commonwatt.series import meaning
from commonwatt.series.cells import Cell, cell_of
from commonwatt.series.table import Rows
from commonwatt.series.text import quote
from commonwatt.series.zones import Seconds


def tell_apart(
    rows: Rows, used: set[int], times: Seconds, first: int, second: int, agree: bool
) -> str | None:
    """Advice on two rows for one time, or None if nothing tells them apart. `times` has one for each row.

    `where` is advised only for a column that tells meters apart. One such as "Status" would leave rows out.
    """
    table = rows.table
    a, b = table.rows[rows.chosen[first]], table.rows[rows.chosen[second]]
    differing = [c for c in range(table.width) if c not in used and cell_of(a, c) != cell_of(b, c)]
    differing = [c for c in differing if cell_of(a, c) and cell_of(b, c)] if agree else differing
    if table.joined:  # other columns of values differ between blocks too
        differing = [c for c in differing if table.kinds[c] is Cell.TEXT or meaning.is_identifier(table, c)]
    differing.sort(key=lambda c: (table.kinds[c] is not Cell.TEXT, len(set(table.samples[c]))))
    for column in differing[:12]:
        cells = np.array(rows.cells(column), object)
        one, other = (np.unique(times[cells == cell_of(row, column)]) for row in (a, b))
        together = 2 * len(np.intersect1d(one, other)) > max(len(one), len(other))
        if meaning.names_meters(table, column) or (together and 3 * len(one) > len(np.unique(times))):
            example = (
                f"where = {{ {quote(table.names[column] or column + 1)} = {quote(cell_of(a, column))} }}"
            )
            return (
                f"pick one meter with `where`, or several to add: column {table.label(column)} holds "
                f"{table.choices(column)}, so for example {example}. If that column is a time, set `time_column`"
            )
    if table.joined and not agree:
        return f"they are in different blocks; set `block` to a title or a number: {table.joined}"
    if differing and 4 * len(np.unique(times)) < 3 * len(times):
        return f"column {table.label(differing[0])} differs; if it holds times or meters, set `time_column` or `where`"
    return None
