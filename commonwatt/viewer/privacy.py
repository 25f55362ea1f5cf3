"""The audit, cut down to what a page can wait for."""

from typing import Any

from commonwatt.errors import InputError
from commonwatt.simulation.run_folder import RunFolder

_PARTIES = ("sfc", "neighbour", "grid", "broker")
_SCORES = ("attributed", "attributed_chance", "unattributed", "unattributed_chance")
_GUESSES = ("name", "k", "k_guess", "generation", "generation_guess", "recovered")
_MOST_RUS_LISTED = 50


def privacy(run: RunFolder, most_rus: int, most_slots: int) -> dict[str, Any]:
    """Either `absent`, which says why there is no audit, or its scores."""
    if not run.trace.exists():
        return {"absent": "This run has no trace, so there is nothing to audit."}
    if len(run.manifest.names) > most_rus:
        return {
            "absent": "The audit of so many RUs is too slow to be included. Run commonwatt audit on the folder."
        }
    from commonwatt.audit import audit

    try:
        found = audit(run, max_slots=most_slots)
    except InputError as error:
        return {"absent": f"No audit: {str(error).replace(str(run.path), 'the run folder')}"}
    return {
        "verdict": found["verdict"],
        "slots": found["slots"],
        "listed_at": found["rus_start"],
        "scores": {party: {key: found[party][key] for key in _SCORES} for party in _PARTIES},
        "rus": [{key: ru[key] for key in _GUESSES} for ru in found["rus"][:_MOST_RUS_LISTED]],
    }
