// Cost against price, as the SFC knew it at the current message.

function pointsAfter(steps) {
  let points = [];
  for (const step of steps) {
    if (step.restated) points = [];
    for (const [price, supply, cost] of step.points) points.push({ price, supply, cost, step });
  }
  return points.sort((a, b) => a.price - b.price);
}

function drawSearch() {
  const body = byId("search-body");
  const steps = (view.loaded?.searches ?? []).filter((step) => step.slot === view.slot);
  const past = steps.slice(0, lastUpTo(steps, view.at) + 1);
  const opened = view.loaded?.opened?.find((each) => each.slot === view.slot);
  const settled = view.slot < settledSlots();
  const known = opened ? opened.at <= view.at : `${steps.length} ${past.length}`;
  refill(body, [view.slot, view.as, known, settled, body.clientWidth, !view.loaded, isOver()].join(), () => {
    if (opened) return blindSearch(opened, body.clientWidth);
    if (view.run.blind && view.loaded) {
      return empty(isOver() || settled ? "The trace has no outcome for this slot." : "Nothing has been opened yet.");
    }
    if (!view.run.blind && !isOutsider() && view.as !== "sfc") {
      return empty(
        el("bdi", {}, view.run.nameOf(view.as)),
        " is not sent the total supply or the SFC’s costs, so it cannot draw this chart.",
      );
    }
    if (steps.length) return searchChart(steps, past, body.clientWidth);
    if (!view.loaded) return empty("There are no messages to draw this slot’s search from.");
    if (settled) {
      return empty("No price was asked in this slot: there was no demand, no room in the tariff, or no RU to ask.");
    }
    return empty(isOver() ? "The trace ends before the first round was answered." : "Waiting for the first offers.");
  });
}

/** Axes that hold these prices and costs. They are labelled in the run's currency, and their scales take cents. */
function costAxes(prices, costs, width) {
  const { inUnits, unit } = view.run.money;
  const [low, high] = extent(costs.map(inUnits));
  const yTicks = ticks(low - 0.04 * (high - low), high + 0.04 * (high - low), 5);
  const xTicks = ticks(...extent(prices.map(inUnits)), width / 80);
  const chart = axes({
    ...{ width, height: 280, top: 44, left: roomFor(yTicks), xSpan: [xTicks[0], xTicks.at(-1)], yTicks },
    xTicks: xTicks.map((value) => [value, number(value, 0, 6)]),
    xTitle: `Price offered to RUs (${unit}/kWh)`,
    yTitle: `The SFC’s cost (${unit})`,
  });
  return { ...chart, x: (cents) => chart.x(inUnits(cents)), y: (cents) => chart.y(inUnits(cents)) };
}

function markReferences({ x, y, left, right, top, bottom, mark, note }, alone, price) {
  if (alone != null) {
    const [end, anchor] = price != null && x(price) > right - 70 ? [left + 4, "start"] : [right - 8, "end"];
    mark("alone", `M${left} ${y(alone)}H${right}`);
    note("No trade", end, y(alone) - 5, anchor);
  }
  if (price == null) return;
  mark("settled", `M${x(price)} ${top - 8}V${bottom}`);
  const round = view.slots.best_round[view.slot];
  const text = view.run.agreed
    ? `Agreed: ${view.run.money.rate(price)}`
    : `Equilibrium: ${view.run.money.rate(price)}${round == null ? "" : `, round ${round}`}`;
  note(text, clamp(x(price), left + 70, right - 85), top - 13, "middle");
}

function searchChart(steps, past, width) {
  const retail = view.loaded.retail[view.slot - view.loaded.first];
  const all = steps.flatMap((step) => step.points);
  const alone = retail == null ? [] : steps.map((step) => retail * step.demand);
  const chart = costAxes([...all.map(([price]) => price), retail], [...all.map(([, , cost]) => cost), ...alone], width);
  const { x, y, mark } = chart;
  const [points, last] = [pointsAfter(past), past.at(-1)];
  const dots = (some, radius) => some.map((point) => dot(x(point.price), y(point.cost), radius)).join("");
  if (points.length) mark("curve", `M${points.map((point) => `${x(point.price)} ${y(point.cost)}`).join("L")}`);
  mark("asked", dots(points, points.length > 40 ? 1.8 : 3));
  mark("now", dots(points.filter((point) => point.step === last && !last.restated), 4));
  if (last?.best[0] != null) {
    mark("minimum", `M${chart.left} ${y(last.best[1])}H${chart.right}`);
    mark("best", diamond(x(last.best[0]), y(last.best[1]), 6));
  }
  markReferences(chart, retail == null ? null : retail * (last ?? steps[0]).demand, view.slots.price[view.slot]);
  const readout = el("p", { id: "search-readout", class: "readout" }, searchSoFar(last));
  const key = legend([
    ["asked", dot(10, 6, 3), "Price asked"],
    ["now", dot(10, 6, 4), "Latest round"],
    ["best", diamond(10, 6, 5.5), "Running minimum"],
  ]);
  return [readout, inspectable(chart, points, readout, searchSoFar(last)), key];
}

function searchSoFar(last) {
  if (!last) return "No round has been answered at this point.";
  const [[price, cost], { money }] = [last.best, view.run];
  const restated = last.restated ? " Demand or the RUs counted changed, so earlier costs were worked out anew." : "";
  const lead = el("b", {}, `After round ${last.round}: `);
  if (price == null) return [lead, `no price beats buying all from the grid, at ${money.amount(cost)}.${restated}`];
  return [lead, `the lowest cost is ${money.amount(cost)}, at ${money.price(price, 4)}.${restated}`];
}

/** Reads out the point under the pointer, or the one reached with the arrow keys. */
function inspectable(chart, points, readout, resting) {
  const { money } = view.run;
  const ring = chart.mark("pointed", "");
  let chosen = -1;
  const choose = (index) => {
    const point = points[chosen = index];
    ring.setAttribute("d", point ? dot(chart.x(point.price), chart.y(point.cost), 7) : "");
    if (!point) return fill(readout, resting);
    const offered = `RUs offer ${number(point.supply, 2)} kWh, and the cost is ${money.amount(point.cost)}.`;
    return fill(readout, el("b", {}, `At ${money.price(point.price, 4)}: `), offered, point.barred && " Too few sell for it to win.");
  };
  const pointermove = (event) => {
    const x = event.clientX - chart.node.getBoundingClientRect().left;
    const gap = (point) => Math.abs(chart.x(point.price) - x);
    choose(points.reduce((best, point, index) => (gap(point) < gap(points[best]) ? index : best), 0));
  };
  const move = (by) => () => choose(clamp(chosen + by, 0, points.length - 1));
  const rest = () => choose(-1);
  const focus = () => readout.setAttribute("aria-live", "polite");
  const keydown = keys({ ArrowLeft: move(-1), ArrowRight: move(1), Escape: rest });
  const label = "Cost against price. The left and right keys read out its points.";
  return el("div", {
    class: "plot",
    tabindex: 0,
    role: "group",
    "aria-label": label,
    pointermove,
    pointerleave: rest,
    blur: rest,
    focus,
    keydown,
  }, chart.node);
}
