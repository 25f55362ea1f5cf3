"""The scores in words. A lucky guess must not read as a leak, nor a failed attack as proof of safety."""

from collections.abc import Mapping

from commonwatt.audit.scoring import Range, Score

PARTIES = {
    "sfc": "the SFC",
    "trustee": "the trustee",
    "neighbour": "a neighbour",
    "grid": "the grid",
    "broker": "the broker's operator",
}


PAIRS = {
    "sfc+grid": "the SFC and the grid",
    "sfc+trustee": "the SFC and the trustee",
    "grid+trustee": "the grid and the trustee",
}

AGREED = (
    "The price is agreed, so a slot shows one point of a supply curve. Most of these attacks need several, "
    "so a low score proves little here."
)
FORECASTS = (
    "Offers from a forecast tell of a home's earlier days, or of the forecast itself. These attacks look only for "
    "each slot's own values, so a low score proves little for such homes."
)


def collusion(k: Mapping[str, Score], slots: int, agreed: bool, checked: bool) -> str:
    """`k` is by pair, and empty if the bids could not be made again. Version 2's markets are not `checked`."""
    if not k:
        return "What colluding pairs learn is not scored: some RU's offers do not follow from this folder."
    unit, without, with_grid = "RUs" if slots == 1 else "RU-slots", k["sfc+trustee"], k["sfc+grid"]
    text = "Any two of the SFC, the grid and the trustee who collude"
    if checked:
        named = f" They recover k by name for {_count(without.singled_out, without.cases, unit)}."
        return f"{text} can read each home's bid." + named * bool(without.singled_out)
    seen = (
        "the total and the number of sellers, also where too few sell" if agreed else "the whole supply curve"
    )
    text += f" see {seen}."
    if without.beyond_luck:
        text += f" From it they find k for {_count(without.unattributed, without.cases, unit)}."
    if with_grid.attributed > _well_above(without):
        text += f" The grid's invoices put the right name to {_count(with_grid.singled_out, with_grid.cases, unit)}."
    return text


def about_blur(blur: Mapping[str, float | None], k_range: Range | None) -> str:
    text = f"With this blur, no attack by any coalition can expect to name more than {blur['bound']:.1%}"
    if k_range:
        text += (
            f", or {blur['bound_in_range']:.1%} if it knows that k lies in {k_range[0]:g} to {k_range[1]:g}"
        )
    return f"{text}. The best here named {blur['measured']:.1%}. Among few homes, luck counts for much."


def verdict(
    k: Mapping[str, Score], assuming_alike: Mapping[str, Score], slots: int, homes: int, known: bool
) -> str:
    """Each mapping is by party. `known` says whether the run folder holds any RU's true values."""
    if not slots:
        return "The trace holds no slot yet, so there is nothing to audit."
    if not known:
        return "This folder holds no RU's true values, so the guesses cannot be scored."
    if not k["sfc"].cases:
        return "No RU had anything to sell in these slots, so there was nothing to recover."
    unit = "RUs" if slots == 1 else "RU-slots"
    blind = "trustee" in k
    same = blind and k["sfc"] == k["grid"] == k["trustee"]
    sentences = [_finding("each of the SFC, the grid and the trustee" if same else "the SFC", k["sfc"], unit)]
    sentences += [
        _finding(PARTIES[party], score, unit)
        for party, score in k.items()
        if party != "sfc" and score != k["sfc"] and (score.singled_out or score.beyond_luck)
    ]
    helped = [
        f"{PARTIES[party]} gets k by name for {_count(score.singled_out, score.cases, unit)}"
        for party, score in assuming_alike.items()
        if party != "broker" and score.beyond_luck and score.attributed > _well_above(k[party])
    ]
    if helped:
        sentences.append(f"By assuming that the homes are alike, {', and '.join(helped)}.")
    if not blind and homes >= 3 and (k["sfc"].singled_out or k["sfc"].beyond_luck):
        sentences.append("Blind offers show no party a supply curve; audit them to see what is left.")
    return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)


def _well_above(score: Score) -> float:
    return score.attributed + score.cases / 10


def _finding(who: str, score: Score, unit: str) -> str:
    if score.singled_out:
        found = f"{who} recovered k by name for {_count(score.singled_out, score.cases, unit)}"
        if score.cases > 1 and score.attributed_chance > score.attributed / 2:
            return f"{found}; chance is high only because the homes are so few or so alike."
        return f"{found}, where chance gives {score.attributed_chance / score.cases:.0%}."
    if score.beyond_luck:
        return (
            f"{who} found k for {_count(score.unattributed, score.cases, unit)}, where chance gives "
            f"{score.unattributed_chance / score.cases:.0%}, but could not tell whose each value is."
        )
    return f"from the messages alone, these attacks gave {who} no more than chance does, named or unnamed."


def _count(hits: int, cases: int, unit: str) -> str:
    return f"{hits:,} of {cases:,} {unit}" + (f" ({hits / cases:.0%})" if cases > 20 else "")
