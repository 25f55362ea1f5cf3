"""The page as one file. The server and report.html differ only in where its data comes from."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from string import Template
from typing import Any

from pydantic_core import to_json

_STYLES = ("page", "sequence", "charts")
_SCRIPTS = (
    *("dom", "source", "community", "chart", "result", "rows", "sequence", "detail"),
    *("search", "timeline", "privacy", "player", "controls", "main"),
)
"""In the order in which they run, in one scope."""


def encode(value: Any) -> bytes:
    return to_json(value, inf_nan_mode="null")


def _asset(name: str) -> str:
    return (files("commonwatt.viewer") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def document(data: dict[str, Any] | None = None) -> str:
    """With `data`, a page that may make no request at all. Without, one that asks its own server."""
    style = "\n".join(_asset(f"{name}.css") for name in _STYLES)
    script = '"use strict";\n' + "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    policy = (
        "default-src 'none'",
        f"script-src {_digest(script)}",
        f"style-src {_digest(style)}",
        "connect-src 'self'" if data is None else "connect-src 'none'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "require-trusted-types-for 'script'",
    )
    embedded = encode(data).decode().replace("<", "\\u003c")  # So that no name can close the element.
    return Template(_asset("page.html")).substitute(
        policy="; ".join(policy), style=style, script=script, data=embedded
    )
