"""A scenario's TOML, and overrides of its keys."""

import copy
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.scenario.tables import MAX_SCENARIO_BYTES
from commonwatt.series import decode_text

PAPER = Path(__file__).with_name("paper.toml")


def read_document(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_SCENARIO_BYTES:
        raise InputError(
            f"{path}: larger than {MAX_SCENARIO_BYTES // 2**20} MB; put long series in data files"
        )
    text = re.sub(r"\r\n?", "\n", decode_text(data, str(path)))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search(r'"[^"]*\\', line):
        return "; put a Windows path in single quotes, or write it with /"
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "; the line has curly quotes, where TOML needs straight ones"
    if "\u00a0" in line:
        return "; the line has a no-break space, where TOML needs a plain one"
    if re.search(r"=\s*-?\d+,\d+\s*(#.*)?$", line):
        return "; write decimals with a point, and no thousands marks"
    return ""


def overridden(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set: `market.step`, `ru.k` for every [[ru]], `ru.NAME.k` for one. None removes."""
    changed = copy.deepcopy(dict(document))
    for dotted, value in overrides.items():
        *path, key = dotted.split(".")
        for table in _tables(changed, path, dotted):
            if value is None:
                table.pop(key, None)
            else:
                table[key] = copy.deepcopy(value)
    return changed


def _tables(document: dict[str, Any], path: list[str], dotted: str) -> list[dict[str, Any]]:
    if path[:1] == ["ru"]:
        rus, name = document.get("ru"), ".".join(path[1:])
        tables = [table for table in rus if isinstance(table, dict)] if isinstance(rus, list) else []
        if named := [table for table in tables if not name or table.get("name") == name]:
            return named
        raise InputError(f"{dotted}: the scenario has no such [[ru]]")
    table = document
    for part in path:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"{dotted}: {part} is not a table")
    return [table]
