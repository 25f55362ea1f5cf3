"""The responses that a caller gives, matched to a scenario's RUs."""

from collections.abc import Mapping

from commonwatt.errors import InputError
from commonwatt.protocol.ru.response import Responder, Response, method_of
from commonwatt.scenario.model import Scenario


def with_responses(
    scenario: Scenario, responses: Mapping[str, Response] | None
) -> tuple[Scenario, dict[str, Responder]]:
    """The scenario as it is then run, and each response by the id of its RU."""
    if responses is None:
        return scenario, {}
    if not isinstance(responses, Mapping):
        raise InputError('responses: should map the names of RUs to responses, as in {"ru1": my_response}')
    ids, problems = {unit.name: unit.id for unit in scenario.rus if unit.household}, []
    forecasters = {unit.name for unit in scenario.rus if unit.household and unit.household.forecasts}
    for name, response in responses.items():
        if name not in ids:
            problems.append(f"responses: the scenario has no RU of ours named {name!r}")
        elif name in forecasters:
            problems.append(
                f"responses: {name!r} has a forecast, which makes its offers; give it either that or a response"
            )
        elif isinstance(response, type) and (
            method_of(response, "settled") or method_of(response, "offer_curve")
        ):
            problems.append(f"responses: {name!r} is given a class; give it an object, {response.__name__}()")
        elif not callable(response) and not method_of(response, "offer_curve"):
            problems.append(
                f"responses: {name!r} needs a function of (price, home), or an object with "
                f"offer_curve(prices, home), not {response!r:.60}"
            )
    if problems:
        raise InputError(*problems)
    responders = {ids[name]: Responder(response) for name, response in responses.items()}
    if scenario.auto_horizon and any(responder.learns for responder in responders.values()):
        scenario = scenario.with_market(horizon=1)  # It hears of its sales only between windows.
    return scenario, responders
