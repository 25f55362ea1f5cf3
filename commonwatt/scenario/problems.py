"""Collecting everything that is wrong with a scenario, each problem with its place."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from commonwatt.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

_WORDING = {
    "Input should be a valid dictionary": "should be a table",
    "Input should be a valid list": "should be a list of tables, each under a heading in double brackets",
    "Input should be a valid integer": "should be a whole number",
    "Input should be a valid datetime": "should be a time such as 2024-06-01T00:00:00",
    "Input should be a valid ": "should be a ",
    "Input ": "",
    "String ": "",
}


def unknown_key(key: str, known: Iterable[str]) -> str:
    names = list(known)
    near = difflib.get_close_matches(key.lower(), names, n=1, cutoff=0.5)
    return (
        f"unknown key; did you mean {near[0]!r}?" if near else f"unknown key; use one of {', '.join(names)}"
    )


class Problems:
    def __init__(self, file: str) -> None:
        self._file = file
        self._found: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def add(self, place: str, cause: str) -> None:
        self._found[": ".join(filter(None, (self._file, place.strip(), cause)))] = None

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*self._found)

    def table(self, model: type[Model], values: Mapping[str, Any], place: str) -> tuple[Model, set[str]]:
        """A table and its bad keys. Those fall back to a default or None, so that checking can go on."""
        try:
            return model.model_validate(values), set()
        except ValidationError as error:
            causes: dict[str, list[str]] = {}
            for problem in error.errors(include_url=False):
                causes.setdefault(str(problem["loc"][0]), []).append(problem["msg"])
        for key, messages in causes.items():
            self.add(f"{place} {key}", _cause(model, key, values, messages))
        fields = model.model_fields
        good = {key: None for key in causes if key in fields and fields[key].is_required()}
        good |= {key: value for key, value in values.items() if key not in causes}
        return model.model_construct(None, **good), set(causes)


def _cause(model: type[BaseModel], key: str, values: Mapping[str, Any], messages: list[str]) -> str:
    if key not in model.model_fields:
        return unknown_key(key, model.model_fields)
    wanted = model.model_fields[key].description
    if key not in values:
        return f"missing; give {wanted}" if wanted else "missing"
    if wanted:
        return f"should be {wanted}, not {reprlib.repr(values[key])}"
    text = messages[0]
    for theirs, ours in _WORDING.items():
        text = text.replace(theirs, ours)
    choices = [message.removeprefix("Input should be") for message in messages[1:] if "'" in message]
    return f"{' or'.join([text, *choices])}, not {reprlib.repr(values[key])}"
