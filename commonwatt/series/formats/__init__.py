"""One small reader for each file format. Each yields sheets of cells, and guesses nothing about their meaning."""

import re

from commonwatt.series.formats.delimited import read_delimited
from commonwatt.series.formats.entsoe import is_entsoe, read_entsoe
from commonwatt.series.formats.green_button import read_green_button
from commonwatt.series.formats.json_lists import is_json, read_json
from commonwatt.series.formats.markup import parse_xml
from commonwatt.series.formats.nem12 import is_nem12, read_nem12
from commonwatt.series.formats.sheet import Sheet


def read_text(text: str, decimal: str | None, western: bool | None) -> list[Sheet]:
    """The content decides the format, since portals put any ending on a file's name. `western` is for NEM12."""
    if re.match(r"\s*<[?!a-zA-Z]", text):
        root = parse_xml(text)
        return read_entsoe(root) if is_entsoe(root) else read_green_button(root)
    if is_json(text):
        return read_json(text)
    sheet = read_delimited(text, decimal)
    return read_nem12(sheet, western) if is_nem12(sheet) else [sheet]
