"""`plan.html`, for the board. It names no home, and draws no curve that would show one."""

from collections.abc import Iterable, Iterator

from commonwatt.charts import page
from commonwatt.money import Money
from commonwatt.planning import wording
from commonwatt.planning.assessment import SCHEMES, Assessment
from commonwatt.planning.energy import FEWEST_HOMES, Day, Energy, Use
from commonwatt.planning.wording import COMPARED_ONLY, TITLES
from commonwatt.words import counted

_SHARING = SCHEMES[1:]
_CURVES = {"load": "Used", "generation": "Solar", "shared": "Shared"}


def board_page(assessment: Assessment, energy: Energy, days: list[Day], tables: Iterable[str]) -> str:
    """`tables` names the CSV files that lie beside it and hold nothing on a single home."""
    scenario, money = assessment.scenario, Money(assessment.scenario.currency)
    homes = f"{counted(len(energy.solar), 'home')}, {int(energy.solar.sum()):,} with solar panels"
    parts = [
        *(page.paragraph(sentence, "answer") for sentence in wording.answer(assessment)),
        *(page.paragraph(caution, "warning") for caution in wording.cautions(scenario)),
        page.paragraph(
            f"{wording.period(scenario)}: {homes}, and the shared facilities, such as lifts, pumps and lights.",
            "source",
        ),
        *_savings(assessment, money),
        *_evenness(assessment, energy, money),
        *_days(assessment, energy, days),
        *_use(assessment, energy),
        *_batteries(assessment, money),
        page.heading("What was assumed"),
        page.terms(wording.assumptions(assessment, energy)),
        page.links(tables),
    ]
    return page.render(f"Is sharing solar power worth it for {scenario.name}?", parts)


def _savings(assessment: Assessment, money: Money) -> Iterator[page.Part]:
    savings = {scheme: assessment.savings[scheme] for scheme in _SHARING}
    meanings = wording.meanings(assessment)
    yield page.heading(f"What each way of sharing saves {wording.over(assessment.scenario)}")
    yield page.split_bars(
        ("Facilities", "Homes"),
        [
            (TITLES[scheme], max(saved.facility, 0), max(saved.homes.sum(), 0), money.amount(saved.total))
            for scheme, saved in savings.items()
        ],
    )
    head = ("", *(f"{who} ({money.unit})" for who in ("Facilities", "Homes", "Together")), "Shared (kWh)")
    rows = [
        (
            TITLES[scheme],
            *map(money.number, (saved.facility, saved.homes.sum(), saved.total)),
            f"{assessment.bills[scheme].shared.sum():,.0f}",
        )
        for scheme, saved in savings.items()
    ]
    yield page.table([head, *rows], "narrow")
    yield page.terms({TITLES[scheme]: meanings[scheme] for scheme in _SHARING})
    *some, last = (f"“{TITLES[scheme]}”" for scheme in COMPARED_ONLY)
    yield page.paragraph(
        f"{', '.join(some)} and {last} are here for comparison. Commonwatt can run the others as a market. "
        + wording.about_forecasts(assessment)
    )


def _evenness(assessment: Assessment, energy: Energy, money: Money) -> Iterator[page.Part]:
    yield page.heading("How evenly it falls")
    lead, text = assessment.savings[assessment.lead], "This is what single homes save on their own bills."
    if energy.solar.any() and not energy.solar.all() and assessment.lead != "none":
        with_panels, without = (
            money.amount(lead.homes[some].mean()) for some in (energy.solar, ~energy.solar)
        )
        text += (
            f" Under “{TITLES[assessment.lead]}”, a home with panels saves {with_panels} on average, "
            f"and a home without them {without}."
        )
    yield page.paragraph(
        f"{text} The last column is what each also gets if the facilities' saving is split equally."
    )
    amounts = (f"{what} ({money.unit})" for what in ("Least", "Middle", "Most"))
    rows = [("", *amounts, "Homes saving nothing", f"Equal share ({money.unit})")]
    for scheme in _SHARING:
        saved = assessment.savings[scheme]
        nothing = sum(not money.payable(cents) for cents in saved.homes.tolist())
        share = money.number(saved.equal_share)
        rows.append((TITLES[scheme], *map(money.number, saved.spread), f"{nothing:,}", share))
    yield page.table(rows, "narrow")


def _days(assessment: Assessment, energy: Energy, days: list[Day]) -> Iterator[page.Part]:
    yield page.heading("When there is power to share")
    if days:
        shared = f" “Shared” is under “{TITLES[assessment.lead]}”." * ("shared" not in energy.hidden)
        yield page.paragraph(f"The whole building, averaged over the days.{shared}")
        peak = max(max(kw) for day in days for kw in day.curves.values())
        yield page.Row({day.name: _chart(day, peak) for day in days})
    if "load" in energy.hidden:
        yield page.paragraph(
            f"No day is drawn: with fewer than {FEWEST_HOMES} homes, it would show one's habits."
        )
    elif not days:
        yield page.paragraph("The data has one reading a day, so it cannot show the course of a day.")
    elif energy.hidden:
        yield page.paragraph(
            f"Solar power is not drawn: fewer than {FEWEST_HOMES} homes have panels, so it would show one's output."
        )


def _chart(day: Day, peak: float) -> page.Chart:
    curves = [page.Series(_CURVES[name], day.hours, kw, "step") for name, kw in day.curves.items()]
    return page.Chart("Hour of the day", "Power (kW)", curves, range(0, 25, 6), (0, peak))


def _use(assessment: Assessment, energy: Energy) -> Iterator[page.Part]:
    def row(label: str, use: Use) -> tuple[str, ...]:
        return label, *("-" if share is None else f"{share:.1%}" for share in use)

    schemes = dict.fromkeys(("none", assessment.lead, "everyone"))
    yield page.heading("How much solar power stays in the building")
    yield page.paragraph(
        "Self-consumption is the part of the solar power that is used here. Self-sufficiency is the part of all use "
        "that solar power covers. Sharing changes who is paid, and not what flows in the wires. So it raises these "
        "figures only on the bills, and saves no emissions by itself."
    )
    rows = [
        row(f"On the bills: {TITLES[each]}", energy.use(each)) for each in SCHEMES[:-1] if each in schemes
    ]
    whole = row("In the wires, however it is billed", energy.physical_use)
    yield page.table([("", "Self-consumption", "Self-sufficiency"), *rows, whole], "narrow")


def _batteries(assessment: Assessment, money: Money) -> Iterator[page.Part]:
    plan = assessment.scenario.plan
    yield page.heading("Would a battery pay?")
    if not assessment.batteries:
        yield page.paragraph("No battery was tried.")
        return
    yield page.paragraph(
        f"This is what a battery would save the facilities {wording.over(assessment.scenario)}, on top of "
        f"“{TITLES[assessment.lead]}”. Its net value is what {counted(plan.battery_years, 'year')} of such savings are "
        "worth today, less its cost. Below zero, it loses money."
    )
    unit = money.unit
    rows = [("Battery", f"Cost ({unit})", f"Saving ({unit})", "Payback (years)", f"Net value ({unit})")]
    for each in assessment.batteries:
        years = "never" if each.payback_years is None else f"{each.payback_years:,.1f}"
        cost, saving, value = map(money.number, (plan.cost_of(each.capacity), each.saving, each.npv))
        rows.append((f"{each.capacity:g} kWh, {each.power:.4g} kW", cost, saving, years, value))
    yield page.table(rows, "narrow")
