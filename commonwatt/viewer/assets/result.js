// The outcome: the headline figures, each RU's gain, and what went wrong.

const GAINS_AT_A_TIME = 100;
const ABSENCES = { silent: "was silent", away: "was away", refused: "refused", impossible: "gave an impossible sum" };
const TROUBLES = {
  failures: ["failed check"],
  checks: ["range check"],
  attempts: ["new attempt at the search", "new attempts at the search"],
  refusals: ["refusal"],
  retries: ["retry", "retries"],
  reminders: ["reminder"],
  gone: ["departure"],
};
const CASES = { grid_only: "the grid alone", battery_only: "the battery alone", game_only: "the market alone" };

function tile(title, figure, unit, remark, warn) {
  return el(
    "div",
    { class: `card tile${warn ? " warn" : ""}` },
    el("h2", {}, title),
    el("div", { class: "figure" }, figure, " ", el("small", {}, unit)),
    el("div", { class: "quiet small" }, remark),
  );
}

const amount = (value) => number(value, Math.abs(value) < 1e5 ? 2 : 0);
const hasPanels = () => view.slots.generation_kwh[0] != null;

function moneyFigure(cents) {
  const { figure, inUnits } = view.run.money;
  return figure(cents, Math.abs(inUnits(cents)) < 1e5 ? undefined : 0);
}

function saving({ cost, baseline_cost: alone }) {
  const size = alone > 0 ? percent(Math.abs(1 - cost / alone)) : moneyFigure(Math.abs(alone - cost)) + view.run.money.word;
  const how = Math.abs(alone - cost) < 0.005 ? "The same as" : `${size} ${cost < alone ? "less" : "more"} than`;
  return `${how} the grid alone (${moneyFigure(alone)})`;
}

function drawResult() {
  const total = view.progress.headline;
  const { calendar: { slots }, money, blind } = view.run;
  const [any, soFar] = [total.slots > 0, total.slots < slots ? " so far" : ""];
  const or = (text, otherwise = "–") => (any ? text : otherwise);
  const share = total.bought_kwh / (total.bought_kwh + total.grid_kwh);
  const drawn = `${amount(Math.abs(total.grid_kwh))} ${total.grid_kwh < 0 ? "to" : "from"} the grid`;
  const net = hasPanels() ? `${drawn}, net` : share <= 1 ? `${percent(share, 0)} of all; ${drawn}` : drawn;
  const found = slots > 1
    ? "Mean, weighted by energy"
    : view.run.agreed
    ? "As agreed"
    : blind
    ? "The only price that was opened"
    : `Found in round ${view.slots.best_round[0]}`;
  fill(
    byId("result"),
    tile(`The SFC’s cost${soFar}`, or(moneyFigure(total.cost)), money.word.trim(), or(saving(total), "No slot is settled yet")),
    tile(
      `Bought locally${soFar}`,
      or(amount(total.bought_kwh)),
      "kWh",
      or(net, ""),
    ),
    tile(
      "Price paid to RUs",
      money.rate(total.price),
      money.word ? "cents/kWh" : "per kWh",
      or(total.price == null ? "There was no trade" : found, ""),
    ),
    tile(
      "Degraded slots",
      or(number(total.degraded_slots)),
      `of ${number(total.slots)} settled`,
      total.failed_checks
        ? `${counted(total.failed_checks, "check")} failed: one of the three did not follow the protocol`
        : total.degraded_slots
        ? (blind ? "An RU was left out" : "An RU was missing or refused")
        : or("Every RU was counted", ""),
      total.degraded_slots > 0 || total.failed_checks > 0,
    ),
  );
}

function otherCases() {
  const cases = Object.entries(CASES).map(([key, name]) => [view.progress.headline.cases?.[key], name]);
  const costs = cases.filter(([cost]) => cost != null).map(([cost, name]) => `${moneyFigure(cost)} with ${name}`);
  return costs.length > 0 &&
    aside(`${view.run.money.word ? "In cents, the" : "The"} SFC would have paid ${costs.join(", ")}. These are worked out, not run.`);
}

function drawGains(listed = GAINS_AT_A_TIME) {
  const [{ rus, phase }, { bare, unit }] = [view.progress, view.run.money];
  refill(byId("gains-body"), `${rus.length} ${phase} ${listed}`, () => {
    if (!rus.length) {
      return empty(
        isOver()
          ? "This folder has no results for the RUs."
          : "Only an RU knows its gain. Their books are read when the run ends.",
      );
    }
    const [low, high] = extent([0, ...rus.map((ru) => ru.gain)]);
    const part = (value) => `${(100 * value) / (high - low || 1)}%`;
    const meter = (gain) => {
      const style = { marginLeft: part(Math.min(gain, 0) - low), width: part(Math.abs(gain)) };
      return el("span", { class: "meter" }, el("span", { class: gain < 0 && "negative", style }));
    };
    const short = rus.some((ru) => ru.shortfall_kwh);
    const energy = short ? ["Sold (kWh)", "Shortfall (kWh)"] : ["Sold (kWh)"];
    const rows = rus.slice(0, listed).map((ru, index) => ({
      cells: [
        view.run.nameOf(view.run.rus[index]),
        ...[ru.sold_kwh, ru.shortfall_kwh].slice(0, energy.length).map((kwh) => number(kwh, 2)),
        ...[ru.revenue, ru.gain].map((cents) => bare(cents)),
        meter(ru.gain ?? 0),
      ],
    }));
    const more = () => {
      drawGains(rus.length);
      byId("gains-body").firstChild.focus();
    };
    return [
      scrolls("Each RU’s gain", table(["RU", ...energy, `Revenue (${unit})`, `Gain (${unit})`, ""], rows)),
      aside(
        "Gain is utility above what selling to the grid alone would give. ",
        short && "It counts the shortfall, which an RU sold but lacked, and bought from the grid. ",
        rus.length > listed && link(`List all ${number(rus.length)}`, more),
      ),
    ];
  });
}

function incident({ slot, counted: rus, left_out: groups = [], ...counts }) {
  const what = [
    rus != null && `${number(rus)} of ${counted(view.run.rus.length, "RU")} counted`,
    ...groups.map(([group, why]) => `${view.run.nameOf(group)} ${why === "impossible" && view.run.blind ? "was barred for an impossible bid" : ABSENCES[why] ?? why}`),
    ...Object.entries(TROUBLES).map(([key, nouns]) => counts[key] && counted(counts[key], ...nouns)),
  ];
  const open = link(view.run.when(slot), () => visitSlot(slot, true));
  return el("li", {}, open, rus != null && el("span", { class: "badge" }, "degraded"), what.filter(Boolean).join("; "));
}

function drawIncidents() {
  const { incidents, headline, traced } = view.progress;
  refill(byId("incidents-body"), JSON.stringify([incidents, traced, view.progress.phase]), () => [
    incidents.count ? scrolls("Degraded slots and faults", el("ul", {}, incidents.listed.map(incident))) : empty(
      traced || !isOver()
        ? `None${isOver() ? "" : " so far"}: no RU was left out, asked twice or seen to leave.`
        : "No RU was left out.",
    ),
    incidents.count > incidents.listed.length &&
    aside(`${incidents.listed.length} of ${number(incidents.count)} are listed. Over time marks every degraded slot.`),
    headline.disputed > 0 &&
    el(
      "p",
      { class: "troubled" },
      `The grid disputes ${counted(headline.disputed, "monthly total")}; see summary.json.`,
    ),
    headline.uncleared > 0 &&
    el("p", { class: "troubled" }, `The grid lacks ${view.run.blind ? "bills or " : ""}invoices for ${counted(headline.uncleared, "monthly total")}.`),
  ]);
}
