// A blind search: the one point that the chosen party knows, and for the observer the curve that stayed hidden.

function blindSearch(opened, width) {
  const { as, run } = view;
  if (view.at < opened.at && as !== "observer") return empty("Nothing has been opened at this point.");
  if (run.roleOf(as) === "ru") return awardAlone(opened);
  const [count, lowest, highest] = opened.asked;
  if (!count) return empty("No price was asked in this slot: there was no room in the tariff.");
  const { curve } = opened;
  const hidden = as === "observer" && curve.prices
    ? curve.prices.map((price, at) => ({
      ...{ price, supply: curve.supply[at], cost: curve.costs[at] },
      barred: curve.sellers[at] < run.min_sellers,
    }))
    : [];
  const known = opened.at <= view.at && opened.price != null ? [opened] : [];
  const retail = view.loaded.retail[view.slot - view.loaded.first];
  const costs = [retail * opened.demand, opened.cost, ...hidden.map((point) => point.cost)];
  const chart = costAxes([lowest, retail], costs, width);
  const { x, y, mark } = chart;
  const dots = (some, radius) => some.map((point) => dot(x(point.price), y(point.cost), radius)).join("");
  const barred = hidden.filter((point) => point.barred);
  if (hidden.length) {
    mark("hidden", `M${hidden.map((point) => `${x(point.price)} ${y(point.cost)}`).join("L")}`);
    mark("barred", dots(barred, 2));
  } else {
    mark("unknown", `M${x(lowest)} ${chart.top}H${x(highest)}V${chart.bottom}H${x(lowest)}z`);
  }
  markReferences(chart, retail * opened.demand, known.length ? opened.price : null);
  mark("best", known.map((point) => diamond(x(point.price), y(point.cost), 6)).join(""));
  const said = whatWasOpened(opened);
  const readout = el("p", { id: "search-readout", class: "readout" }, said);
  const key = legend([
    known.length && ["best", diamond(10, 6, 5.5), "The one point opened"],
    !run.agreed &&
    (hidden.length ? ["hidden", SWATCH.line, "Hidden curve"] : ["unknown", SWATCH.area, "Asked, but never opened"]),
    barred.length && ["barred", dot(10, 6, 2), `Fewer than ${counted(run.min_sellers, "seller")}`],
  ]);
  return [readout, inspectable(chart, hidden.length ? hidden : known, readout, said), key, aboutTheCurve(opened)];
}

function whatWasOpened({ at, price, supply, cost, checked, demand, void: givenUp }) {
  const { money } = view.run;
  if (view.at < at) return "Nothing has been opened at this point.";
  if (givenUp) {
    return [el("b", { class: "troubled" }, "A check failed: "), `no trade, so the SFC’s cost is ${money.amount(cost)}.`];
  }
  if (!demand) return "The SFC needed no energy in this slot, so there was no trade.";
  const what = price == null ? "no trade" : `${number(supply, 2)} kWh offered at ${money.price(price, 4)}`;
  const lead = el("b", {}, checked ? "Opened, after a range check: " : "Opened: ");
  return [lead, `${what}, so the SFC’s cost is ${money.amount(cost)}.`];
}

function aboutTheCurve({ curve, asked: [count] }) {
  const prices = counted(count, "price");
  if (view.run.agreed) return aside("Only the agreed price was asked, so no offer could move it.");
  if (view.as !== "observer") {
    return aside(`${prices} were asked. What the RUs offered at any other than the winner stays in secret shares.`);
  }
  if (curve.prices) return aside("No party saw this curve, and no message holds it. It is drawn from the homes’ own folders.");
  return aside(`The hidden curve is in no message, and cannot be drawn here: ${curve}.`);
}

function awardAlone({ price, share }) {
  const award = price == null
    ? "no trade"
    : `${view.run.money.price(price, 4)}, taking ${percent(share)} of each offer`;
  return empty(
    el("bdi", {}, view.run.nameOf(view.as)),
    ` is told only the award: ${award}. It is sent no total and no cost, so it cannot draw this chart.`,
  );
}
