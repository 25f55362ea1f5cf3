// What the chosen party is sent, and what the audit could infer from it.

const AUDITED = {
  ...{ sfc: "The SFC", trustee: "The trustee", neighbour: "A neighbour" },
  ...{ grid: "The grid", broker: "The broker" },
};
const SEES_BLIND = {
  observer: "Homes with spare energy (RUs) send masked bids at every price. The shared facility controller (SFC), " +
    "the grid and the homes’ trustee find the SFC’s cheapest price on secret shares, check each other, and open only that.",
  sfc: "Only what the SFC sent or received. It gets masked bids that it cannot read alone, and learns who was " +
    "counted, the winning price and the total offered at it.",
  trustee: "Only what the trustee sent or received. It gets masked bids that it cannot read alone, and learns " +
    "the SFC’s demand, the winning price and the total offered at it.",
  grid: "Only what the grid sent or received. It learns who was counted, the SFC’s demand and orders, the winning " +
    "price, the total offered at it, and each RU’s rounded monthly bill. It cannot read the masked bids alone.",
  ru: "Only what this RU sent or received. It gets the tariff, the prices and the award, and never a neighbour’s bid.",
  broker: "The broker carries every message. It can read the demand, the winning price and the total offered at it, " +
    "but no bid, share, bill or invoice.",
};

const SEES_AGREED = "Homes with spare energy (RUs) offer it to the shared facility controller (SFC) at a price " +
  "that was agreed in advance. The SFC buys what it needs of that, and the grid supplies the rest.";

function whatItSees() {
  if (view.run.agreed && view.as === "observer") return SEES_AGREED;
  if (view.run.blind) return SEES_BLIND[view.run.roleOf(view.as)];
  const masked = view.run.offers === "masked";
  const offers = masked
    ? "masked offers, whose masks cancel only in a whole group’s sum"
    : "each RU’s offer in plain kWh";
  return {
    observer: `A shared facility controller (SFC) names prices. Homes with spare energy (RUs) answer with ${
      masked ? "masked " : ""
    }offers. The SFC settles on the price that costs it least, and the grid supplies the rest.`,
    sfc: `Only what the SFC sent or received. It gets the tariff and ${offers}. Invoices never reach it.`,
    ru:
      "Only what this RU sent or received. It gets the tariff, the prices and the award, and never a neighbour’s offer.",
    grid:
      "Only what the grid sent or received. It gets the SFC’s orders and each RU’s monthly total, and never an offer.",
    broker:
      `The broker carries every message, so it can learn what the SFC can: it sees ${offers}. It cannot unseal invoices.`,
  }[view.run.roleOf(view.as)];
}

const PAIRS = { "sfc+grid": "SFC + grid", "sfc+trustee": "SFC + trustee", "grid+trustee": "Grid + trustee" };

function scoreTable(id, heading, names, scores) {
  const chosen = view.run.roleOf(view.as) === "ru" ? "neighbour" : view.as;
  const score = (party, key) => [
    el("b", {}, percent(scores[party][key], 0)),
    " ",
    el("span", { class: "quiet" }, `(${percent(scores[party][`${key}_chance`], 0)})`),
  ];
  const rows = Object.entries(names).filter(([party]) => scores[party]).map(([party, name]) => ({
    cells: [name, score(party, "attributed"), score(party, "unattributed"), score(party, "alike")],
    chosen: party.split("+").includes(chosen),
  }));
  const head = [heading, "By name", "With no name", "By name, taking homes as alike"];
  return rows.length > 0 && el("div", { id, class: "scores" }, table(head, rows));
}

function guessTable({ rus }) {
  const rows = rus.map((ru) => ({
    cells: [
      ru.name,
      number(ru.k, 2),
      el(ru.recovered ? "b" : "span", {}, number(ru.k_guess, 2)),
      number(ru.generation, 2),
      number(ru.generation_guess, 2),
    ],
    chosen: view.run.names.get(view.as) === ru.name,
  }));
  return scrolls(
    "The SFC’s guesses",
    table(["RU", "True k", "SFC’s guess", "True generation (kWh)", "SFC’s guess"], rows),
  );
}

function drawPrivacy() {
  const { audit } = view;
  const lost = view.run.lossy && !isOutsider() &&
    " This run lost messages on purpose, and the trace cannot tell which never arrived.";
  refill(byId("sees"), view.as, () => [whatItSees(), lost]);
  refill(byId("audit-body"), `${view.as} ${view.progress.phase} ${JSON.stringify(audit)}`, () => {
    if (!audit) return empty(hasClosed() ? "Running the audit…" : "The audit follows when the run has ended.");
    if (audit.absent) return empty(prose(audit.absent));
    const { slots } = view.run.calendar;
    const sample = audit.slots < slots
      ? [
        ` From the first ${number(audit.slots)} of ${counted(slots, "slot")}; `,
        prose("`commonwatt audit` covers all."),
      ]
      : "";
    const listed = [
      audit.rus.length < view.run.rus.length && `The first ${counted(audit.rus.length, "RU")}.`,
      slots > 1 && audit.listed_at && `Values are those of ${audit.listed_at.slice(0, 16).replace("T", " ")}.`,
      audit.rus.some((ru) => ru.k_guess == null) && "A dash: the SFC could not tell.",
      view.run.offers === "masked" && "The SFC learns only each group’s sums, but those can still give values away.",
    ];
    return [
      el("p", { id: "verdict" }, audit.verdict),
      scoreTable("scores", "Who guesses", AUDITED, audit.scores),
      aside(`How often an RU’s private preference, k, is guessed within 1%. In brackets, by chance alone.`, sample),
      audit.rus.length > 0 && [guessTable(audit), listed.some(Boolean) && aside(listed.filter(Boolean).join(" "))],
      audit.pairs && [
        el("p", { id: "pairs-verdict" }, audit.pairs_verdict),
        scoreTable("pairs", "If two collude", PAIRS, audit.pairs),
      ],
    ];
  });
}
