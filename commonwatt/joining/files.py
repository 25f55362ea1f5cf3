"""The three public files. They come from strangers, by mail or on a stick, so every field is checked."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from commonwatt.errors import InputError, RunError
from commonwatt.output import atomic
from commonwatt.protocol.roster import PublicKeys
from commonwatt.protocol.units import MAX_PRICE
from commonwatt.series.text import decode, guess_encoding, naming

_MAX_BYTES = 64 * 2**20
_PROBE = X25519PrivateKey.generate()

Hex32 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
CommunityId = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,31}-[0-9a-f]{12}$")]
Price = Annotated[float, Field(ge=-MAX_PRICE, le=MAX_PRICE)]


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Keys(_Strict):
    key: Hex32
    verify_key: Hex32 | None = None

    @field_validator("key")
    @classmethod
    def _gives_a_secret(cls, key: str) -> str:
        try:
            _PROBE.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(key)))
        except ValueError:
            raise ValueError("no secret can be agreed with this key") from None
        return key

    @property
    def public(self) -> PublicKeys:
        return PublicKeys(key=self.key, verify_key=self.verify_key)


class PublicFile(_Strict):
    file: ClassVar[str]
    version: Literal[1] = 1

    def write(self, folder: Path) -> None:
        with writing(folder), atomic(folder / self.file) as file:
            file.write(self.model_dump_json(indent=1, exclude_none=True) + "\n")


class Invitation(PublicFile):
    file = "invitation.json"
    kind: Literal["invitation"] = "invitation"
    community: CommunityId
    brokers: Annotated[list[str], Field(min_length=1, max_length=100)]
    terms: dict[str, Any]
    """A scenario with no quantities, and with every default written out."""


class Request(PublicFile):
    file = "request.json"
    kind: Literal["request"] = "request"
    community: CommunityId
    invitation: Hex32
    """The digest of the invitation, as this party read it."""
    party: Annotated[str, Field(max_length=64)]
    keys: Keys
    password_hash: Annotated[str, Field(max_length=200)]
    mean_feed_in: Price | None = None
    """From the grid, which broadcasts the whole tariff later. A measured load is calibrated at this price."""
    needs_mean_feed_in: Literal[True] | None = None
    """From a home that gives a load, and no reference_price of its own."""
    tariff: Hex32 | None = None
    """From the grid of a blind market: a digest of its whole tariff."""


class RosterFile(PublicFile):
    file = "roster.json"
    kind: Literal["roster"] = "roster"
    invitation: Invitation
    keys: dict[str, Keys]
    mean_feed_in: Price
    ca: Annotated[str, Field(max_length=20_000)]
    """What the broker's certificate is checked against, in PEM form."""
    tariff: Hex32 | None = None


File = TypeVar("File", bound=PublicFile)


def read(path: Path, model: type[File]) -> File:
    """`path` is the file, or a folder that holds it under its usual name."""
    kind = model.model_fields["kind"].default
    try:
        path = path / model.file if path.is_dir() else path
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with naming(str(path)):
        if len(data) > _MAX_BYTES:
            raise InputError(f"too large to be a {model.file}")
        try:
            document = json.loads(decode(data, guess_encoding(data)))
        except (ValueError, RecursionError) as error:
            place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(f"not valid JSON{place}; ask for a whole copy of {model.file}") from None
        found = document.get("kind") if isinstance(document, dict) else None
        if found != kind:
            other = f"; this is the {found}" if found in ("invitation", "request", "roster") else ""
            raise InputError(f"not the {model.file} that is wanted here{other}")
        if isinstance(version := document.get("version"), int) and version > 1:
            raise InputError("written by a later version of Commonwatt; upgrade to read it")
        try:
            return model.model_validate(document)
        except ValidationError as error:
            problem = error.errors(include_input=False, include_url=False)[0]
            place = ".".join(map(str, problem["loc"]))[:200]
            raise InputError(f"damaged: {place}: {problem['msg'].removeprefix('Value error, ')}") from None


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror}") from None
