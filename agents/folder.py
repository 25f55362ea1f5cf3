"""A party's folder, which is all that it knows:

party.json     its id and the terms that enrolment pinned
inputs.json    its own series
secrets.json   its password, client id and private key
store.sqlite   its books, with store.commits, which shows if they have gone backwards
"""

import os
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from secrets import token_hex
from typing import Annotated, Literal, TypeVar

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import BaseModel, Field, ValidationError

from commonwatt.agents.store import Store, StoreError
from commonwatt.game.arrays import Array
from commonwatt.protocol.books import Shelf
from commonwatt.protocol.live.readings import Metering
from commonwatt.protocol.roster import PublicKeys, Roster
from commonwatt.protocol.terms import Keyring, Pinned, Setup, Terms

STORE = "store.sqlite"
Model = TypeVar("Model", bound=BaseModel)


class FolderError(Exception):
    """A party's folder cannot be used. The text names the file and the cause."""


class Party(Pinned):
    version: Literal[1, 2] = 1
    """2 in a signed market."""
    id: str
    name: str
    terms: Terms
    setup: Annotated[Setup, Field(discriminator="role")]
    keyring: Keyring | None = None

    @staticmethod
    def of(roster: Roster, party: str, **own: object) -> "Party":
        """`own` holds the fields of its setup that are not public, such as the SFC's battery."""
        return Party(
            version=2 if roster.terms.signed else 1,
            id=party,
            name=roster.names.get(party, party),
            terms=roster.terms,
            setup=roster.setup_of(party).model_copy(update=own),
            keyring=roster.keyring_of(party),
        )


class Blur(Pinned):
    scale: float
    draw: float = Field(repr=False, allow_inf_nan=False, ge=-200, le=200)


class Secrets(Pinned):
    version: Literal[1] = 1
    password: str = Field(repr=False)
    client_id: str = Field(repr=False)
    """Unguessable, because some brokers let any login take over another's client id."""
    private_key: str | None = Field(default=None, repr=False)
    signing_key: str | None = Field(default=None, repr=False)
    user: str | None = None
    """Its login, which no other community on the same broker has. Without one, its id serves."""
    blur: Blur | None = None
    """Of a home that joined with one."""
    meter_password: str | None = Field(default=None, repr=False)
    """For the party's own broker, which has its meter."""

    @staticmethod
    def new(party: str, signs: bool, unique_login: bool = True) -> tuple["Secrets", PublicKeys]:
        key, signing = X25519PrivateKey.generate(), Ed25519PrivateKey.generate() if signs else None
        secrets = Secrets(
            password=token_hex(24),
            client_id=token_hex(11),
            private_key=key.private_bytes_raw().hex(),
            signing_key=signing.private_bytes_raw().hex() if signing else None,
            user=f"{party}-{token_hex(5)}" if unique_login else None,
        )
        verify_key = signing.public_key().public_bytes_raw().hex() if signing else None
        return secrets, PublicKeys(key=key.public_key().public_bytes_raw().hex(), verify_key=verify_key)


class Inputs(Pinned):
    version: Literal[1] = 1
    series: dict[str, float | list[float]]
    """A value for each slot, or one for all."""
    metering: Metering | None = None
    """Of a party with a meter."""

    @staticmethod
    def of(**series: Array | None) -> "Inputs":
        given = {name: values for name, values in series.items() if values is not None}
        return Inputs(
            series={
                name: v[0] if len(v) == 1 or v.min() == v.max() else v.tolist() for name, v in given.items()
            }
        )

    def arrays(self, slots: int) -> dict[str, Array]:
        return {name: np.broadcast_to(np.array(values, float), slots) for name, values in self.series.items()}


def _read(path: Path | str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def read_json(path: Path | str, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(_read(path))
    except OSError as error:
        raise FolderError(f"{path}: {error.strerror}") from None
    except ValidationError as error:
        problems = error.errors(include_input=False, include_url=False)
        if any(problem["loc"] == ("version",) for problem in problems):
            raise FolderError(
                f"{path}: written by a later version of Commonwatt; upgrade to read it"
            ) from None
        place = ".".join(map(str, problems[0]["loc"]))
        raise FolderError(f"{path}: damaged: {place} {problems[0]['msg']}".replace("  ", " ")) from None


def write_private(path: Path | str, data: bytes) -> None:
    """Make a file that only its owner can read."""
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)


def _binding(party: bytes, inputs: bytes, secrets: Secrets) -> str:
    """What ties a store to the files beside it."""
    return sha256(b"\0".join([party, inputs, (secrets.private_key or "").encode()])).hexdigest()


@dataclass(frozen=True)
class Folder:
    path: Path

    def _file(self, name: str) -> str:
        """Not a `Path`: in a crowd, making those costs as much as reading the files."""
        return f"{self.path}{os.sep}{name}"

    def party(self) -> Party:
        return read_json(self._file("party.json"), Party)

    def secrets(self) -> Secrets:
        return read_json(self._file("secrets.json"), Secrets)

    def inputs(self) -> Inputs:
        return read_json(self._file("inputs.json"), Inputs)

    def write(self, party: Party, secrets: Secrets, inputs: Inputs | None) -> None:
        """With no inputs there is no store either: the observer and external RUs keep no books here."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(self._file("party.json"), "wb") as file:
            file.write(pinned := party.model_dump_json(indent=1).encode())
        write_private(self._file("secrets.json"), secrets.model_dump_json(indent=1).encode())
        if inputs is not None:
            write_private(self._file("inputs.json"), values := inputs.model_dump_json().encode())
            holds_bids = party.terms.blind is not None and party.setup.role != "ru"
            Store.create(self.path / STORE, _binding(pinned, values, secrets), holds_bids)

    def check_binding(self, books: Shelf, secrets: Secrets) -> None:
        pinned, values = _read(self._file("party.json")), _read(self._file("inputs.json"))
        if books.get("binding", 0) != _binding(pinned, values, secrets):
            raise FolderError(
                f"{self.path}: its inputs or terms have changed since enrolment; enrol or join anew"
            )

    def store(self, secrets: Secrets, durable: bool) -> Store:
        """The party's books, if they are the ones that go with its keys and inputs.

        With a lost store an RU would forget its budget; with new inputs it would put old masks on new values.
        """
        path = self.path / STORE
        if not path.is_file():
            raise FolderError(
                f"{path}: the store is gone, so this party's keys must not be used; enrol or join anew"
            )
        store = Store(path, durable)
        try:
            self.check_binding(store, secrets)
        except (FolderError, StoreError) as error:
            store.close()
            if isinstance(error, StoreError) and "full" in str(error).removeprefix(str(path)):
                raise  # The folder is not at fault.
            raise FolderError(str(error)) from None
        return store
