"""Users' names stay text. Topics, paths, logins and configs use an id made from the name."""

import re
import unicodedata
from hashlib import sha256

RESERVED = frozenset({"sfc", "grid", "observer", "broker"})
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}")
_TAKEN = re.compile(r"con|prn|aux|nul|com\d|lpt\d|enrol|health|viewer|trace|audit|rus-\d+", re.IGNORECASE)
"""Windows devices, and the services of a compose file."""


def slug(name: str) -> str:
    ascii_only = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", ascii_only.lower())[:32].strip("-") or "x"


def identifier(name: str) -> str:
    if _PLAIN.fullmatch(name) and not _TAKEN.fullmatch(name):
        return name
    return f"{slug(name)}-{sha256(name.encode()).hexdigest()[:8]}"


def objection(name: str) -> str | None:
    """Why this cannot be a name, if it cannot."""
    if not name.strip():
        return "should not be blank"
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        return f"{name!r} holds a control character"
    return None
