"""A scenario's TOML, and overrides of its keys."""

import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from commonwatt.errors import InputError
from commonwatt.scenario.names import looks_garbled
from commonwatt.scenario.problems import unknown_key
from commonwatt.scenario.tables import MAX_SCENARIO_BYTES, Ru
from commonwatt.scenario.values import plain
from commonwatt.series.text import WESTERN, decode, guess_encoding, naming, printable

log = logging.getLogger("commonwatt.scenario")

PAPER = Path(__file__).with_name("paper.toml")
_MOST_PARTS, _MOST_TABLES = 32, 1_000_000
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:[ \t]*+{_PART}[ \t]*+\.){{{_MOST_PARTS}}}", re.M)
_KEY = re.compile(rf"(?:^|[\[{{,])(?:[ \t]*+{_PART}[ \t]*+\.?){{1,{_MOST_PARTS}}}+[=\]]", re.M)


def parse_toml(text: str) -> dict[str, Any]:
    """As `tomllib.loads`, which takes a kilobyte for each part of a key, and more the deeper it is."""
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.end()) + 1
        raise InputError(f"line {line}: a key has more than {_MOST_PARTS} dotted parts, the limit")
    tables = (key[0].count(".") + key[0].endswith("]") for key in _KEY.finditer(text))
    if len(text) > _MOST_TABLES and sum(tables) > _MOST_TABLES:
        raise InputError(f"has more than {_MOST_TABLES:,} tables, the limit")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: nested too deeply") from None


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
    with naming(str(path)):
        text = re.sub(r"\r\n?", "\n", decode(data, encoding := guess_encoding(data)))
    try:
        with naming(str(path)):
            document = parse_toml(text)
    except ValueError as error:
        hint = _hint(text, str(error)) + ("; it is not UTF-8, so save it as that" * (encoding == WESTERN))
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    if encoding == WESTERN:
        _check_guessed_names(document, path)
    return document


def _check_guessed_names(document: dict[str, Any], path: Path) -> None:
    """A file does not name its code page. A wrong guess at a column fails by itself, but a name would stick."""
    rus = document.get("ru")
    tables = (document, *(rus if isinstance(rus, list) else ()))
    names = [table.get("name") for table in tables if isinstance(table, dict)]
    guessed = [name[:100] for name in names if isinstance(name, str) and not name.isascii()]
    if garbled := next(filter(looks_garbled, guessed), None):
        raise InputError(
            f"{path}: not UTF-8, and in Windows-1252 a name reads {garbled!r}; save the file as UTF-8"
        )
    shown = f", with names such as {', '.join(map(repr, guessed[:5]))}" if guessed else ""
    log.warning(
        "warning: %s is not UTF-8, and was read as Windows-1252%s; if that is wrong, save it as UTF-8",
        printable(str(path)),
        shown,
    )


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
    changed: dict[str, Any] = plain(document)
    for dotted, value in overrides.items():
        if not isinstance(dotted, str):
            raise InputError(f"{dotted!r}: a key should be text, such as 'sfc.demand'")
        *path, key = dotted.split(".")
        if len(path) > 10 * _MOST_PARTS:  # A name may hold dots.
            raise InputError(f"{dotted[:40]}...: has too many dotted parts to be a key")
        for table in _tables(changed, path, dotted):
            if value is None:
                table.pop(key, None)
            else:
                table[key] = plain(value, key)
    return changed


def _tables(document: dict[str, Any], path: list[str], dotted: str) -> list[dict[str, Any]]:
    tables, path = _homes(document, path[1:], dotted) if path[:1] == ["ru"] else ([document], path)
    for part in path:
        tables = [table.setdefault(part, {}) for table in tables]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError(f"{dotted}: {part} is not a table")
    return tables


def _homes(document: dict[str, Any], path: list[str], dotted: str) -> tuple[list[dict[str, Any]], list[str]]:
    """The [[ru]] tables that a path starts with, and the rest of the path. A name may hold dots."""
    rus = document.get("ru")
    tables = [table for table in rus if isinstance(table, dict)] if isinstance(rus, list) else []
    for length in range(len(path), -1, -1):
        name, rest = ".".join(path[:length]), path[length:]
        if not (named := [table for table in tables if not length or table.get("name") == name]):
            continue
        if not rest or rest[0] in Ru.model_fields:
            return named, rest
        if rest[0] == "battery":
            raise InputError(f"{dotted}: an RU has no battery; only the SFC has one, under sfc.battery")
        if length:
            raise InputError(f"{dotted}: {rest[0]}: {unknown_key(rest[0], Ru.model_fields)}")
    crowd, _, number = (path[0] if path else "").rpartition("-")
    if number.isdigit() and any(table.get("name") == crowd and "count" in table for table in tables):
        raise InputError(f"{dotted}: the RUs of a [[ru]] with a count are set together, as ru.{crowd}")
    raise InputError(f"{dotted}: the scenario has no such [[ru]]")
