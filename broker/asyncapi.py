"""The protocol as an AsyncAPI 3.0 document, made from the message models and the access table.

To renew the copy in the docs: python -m commonwatt.broker.asyncapi > docs/asyncapi.json
"""

import json
from typing import Any, get_args

from pydantic.json_schema import models_json_schema

from commonwatt.broker.access import TABLE, table
from commonwatt.protocol import topics
from commonwatt.protocol.terms import Offers

_ABOUT = """\
A community energy market between residential units (RUs), a shared facility controller (SFC) and the grid.
With blind offers there is also a trustee. `x-offers` of an operation lists the kinds of offer that use it.

Enrolment gives each party a folder. `party.json` holds its `id`, the `community` and the calendar of slots.
`secrets.json` holds its MQTT `user`, `password` and `client_id`. Where it has no `user`, as for an external RU, the
id serves. `brokers.txt` names the brokers, one a line, and `ca.pem` is the CA to trust for them.

Messages are JSON, at QoS 0 and never retained. The SFC asks again for what is lost, so each must be safe to
receive twice. A party is known by the topic that it writes to. Each operation below is one party's sending:
`x-writers` are the roles that may publish, and `x-readers` those that may subscribe. The observer reads everything.

Where `terms.signed` of `party.json` is true, as in every blind or joined market, each message must end in `auth`,
with no space around that field, and there are no last wills. Elsewhere no message may have it.

An invoice's `sealed` is the HPKE (RFC 9180, base mode; X25519, HKDF-SHA256, AES-256-GCM) encapsulated key and
ciphertext of two big-endian doubles, kWh and cents. It is sealed to `setup.grid_key` of `party.json`, with the
info `commonwatt invoice v1/<community>/<id>/<month>`."""
_AUTH = {
    "type": "string",
    "contentEncoding": "base64",
    "description": "Signed markets only. A sequence number of 8 bytes, then the sender's proof over the roster, the "
    "topic, that number and the payload without this field: an Ed25519 signature on what the SFC, the grid or the "
    "trustee broadcasts, and otherwise an HMAC for the one reader, or for each of those three.",
}


def _channel(kind: str) -> dict[str, Any]:
    parameters = {"community": {"description": "The scenario's name, and a random id from enrolment."}}
    if kind in topics.PER_PARTY:
        whose = "sender" if kind in topics.PER_SENDER else "reader"
        parameters["party"] = {"description": f"The {whose}'s id."}
    reader = "{reader}" if kind in topics.PER_SENDER & topics.PER_READER else None
    if reader:
        parameters["reader"] = {"description": "The id of the one party that may read it."}
    return {
        "address": topics.prefix("{community}") + topics.topic(kind, "{party}", reader),
        "parameters": parameters,
        "messages": {kind: {"$ref": f"#/components/messages/{kind}"}},
    }


def _operation(kind: str) -> dict[str, Any]:
    writers, readers = TABLE[kind]
    return {
        "action": "send",
        "channel": {"$ref": f"#/channels/{kind}"},
        "bindings": {"mqtt": {"qos": 0, "retain": False}},
        "x-offers": [offers for offers in get_args(Offers) if kind in table(offers)],
        "x-writers": list(writers),
        "x-readers": [*readers, "observer"],
    }


def _components() -> dict[str, Any]:
    _, found = models_json_schema(
        [(model, "validation") for model in topics.MODELS.values()],
        ref_template="#/components/schemas/{model}",
    )
    schemas, messages = found["$defs"], {}
    for kind, model in topics.MODELS.items():
        schema = schemas[model.__name__]
        schema["required"] = [
            "v",
            *schema.get("required", ()),
        ]  # A default in the model, but required on the wire.
        schema["properties"]["auth"] = _AUTH
        messages[kind] = {
            "summary": schema["description"],
            "payload": {"$ref": f"#/components/schemas/{model.__name__}"},
        }
    return {"securitySchemes": {"login": {"type": "userPassword"}}, "messages": messages, "schemas": schemas}


def document() -> dict[str, Any]:
    server = {
        "host": "localhost:8883",
        "protocol": "secure-mqtt",
        "protocolVersion": "3.1.1",
        "description": "The default of `commonwatt enrol`.",
        "security": [{"$ref": "#/components/securitySchemes/login"}],
    }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Commonwatt", "version": "1", "description": _ABOUT},
        "defaultContentType": "application/json",
        "servers": {"enrolled": server},
        "channels": {kind: _channel(kind) for kind in topics.MODELS},
        "operations": {f"send_{kind}": _operation(kind) for kind in topics.MODELS},
        "components": _components(),
    }


if __name__ == "__main__":
    print(json.dumps(document(), indent=1))
