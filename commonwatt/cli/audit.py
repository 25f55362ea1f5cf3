"""`commonwatt audit`."""

import json
import textwrap
from typing import Annotated, Any

import typer

from commonwatt.cli.options import Json, RunArgument
from commonwatt.cli.terminal import plain, table
from commonwatt.words import counted

_PARTIES = {
    "sfc": "SFC",
    "trustee": "trustee",
    "neighbour": "a neighbour",
    "grid": "grid",
    "broker": "broker",
}
_SHOWN = 10


def audit(
    run: RunArgument,
    slots: Annotated[int | None, typer.Option(metavar="N", help="Audit only the first N slots.")] = None,
    k_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Draw the decoys' k from this range, as the true values were."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Try to recover each RU's k and generation from what each party saw."""
    import commonwatt.audit
    from commonwatt.runs.folder import RunFolder

    folder = RunFolder(run)
    report = commonwatt.audit.audit(folder, slots, k_range=k_range)
    if as_json:
        print(json.dumps(report, indent=2))
        return
    manifest = folder.manifest
    size = f"{counted(len(manifest.names), 'RU')}, {counted(report['slots'], 'slot')}"
    cheats = "".join(
        f", {how} {party}" for party, how in manifest.behaviours.items() if party in manifest.terms.hubs[1:]
    )
    print(
        plain(
            f"{manifest.name}: {size}, {manifest.terms.offers} offers, {manifest.sfc.behaviour} SFC{cheats}"
        )
    )
    if report["sfc"]["scored"]:
        print("\nGuessed within 1%, of the RU-slots with something to sell (chance in brackets):\n")
        print(_scores({label: report[party] for party, label in _PARTIES.items() if party in report}))
    if any(ru["k_guess"] is not None for ru in report["rus"]):
        print(f"\nThe SFC's guesses for the slot at {report['rus_start']}:\n")
        print(_guesses(report["rus"]))
    print("\n" + textwrap.fill(report["verdict"], 100))
    if "pairs" in report and report["sfc"]["scored"]:
        if pairs := report["pairs"]:
            print("\nIf two collude, which the market assumes that they do not:\n")
            print(
                _scores(
                    {" + ".join(map(_PARTIES.__getitem__, pair.split("+"))): pairs[pair] for pair in pairs}
                )
            )
        print("\n" + textwrap.fill(report["pairs_verdict"], 100))


def _scores(by_label: dict[str, Any]) -> str:
    def cell(score: dict[str, Any], field: str) -> str:
        return "-" if score[field] is None else f"{score[field]:.1%} ({score[field + '_chance']:.1%})"

    rows = [
        ["", "k", "k", "generation", "generation", "k by name,"],
        ["seen by", "by name", "unnamed", "by name", "unnamed", "if homes alike"],
    ]
    for label, k in by_label.items():
        cells = [
            cell(score, field) for score in (k, k["generation"]) for field in ("attributed", "unattributed")
        ]
        rows.append([label, *cells, cell(k["assuming_alike"], "attributed")])
    return table(rows)


def _guesses(rus: list[dict[str, Any]]) -> str:
    fields = ("k", "k_guess", "generation", "generation_guess")
    rows = [["RU", "k", "guess", "generation", "guess"]]
    rows += [[ru["name"], *("-" if ru[f] is None else f"{ru[f]:.3f}" for f in fields)] for ru in rus[:_SHOWN]]
    return table(rows)
