// Prices, energy and the battery over time. Where slots are too many to tell apart, a step is a mean.

const SPANS = [["Day", 1], ["Week", 7], ["Month", 31]];
const timeline = { days: null, first: 0, pointed: null };

function drawZoom() {
  const { slotsADay, calendar } = view.run;
  const spans = SPANS.filter(([, days]) => days * slotsADay >= 4 && days * slotsADay < calendar.slots);
  const button = ([name, days]) => {
    const click = (event) => {
      for (const each of byId("zoom").children) each.setAttribute("aria-pressed", each === event.target);
      Object.assign(timeline, { days, first: -Infinity, pointed: null });
      drawTimeline();
    };
    return el("button", { "aria-pressed": String(days == null), click }, name);
  };
  fill(byId("zoom"), spans.length > 0 && [...spans, ["All", null]].map(button));
}

/** The slots in sight, in steps of one slot, of some hours or of whole days. */
function timelineSteps(width) {
  const { slotsADay, calendar } = view.run;
  const span = timeline.days ? Math.round(timeline.days * slotsADay) : calendar.slots;
  if (view.slot < timeline.first || view.slot >= timeline.first + span) {
    timeline.first = clamp(view.slot - Math.floor(span / 2), 0, calendar.slots - span);
  }
  let size = Math.ceil(span / (width / 1.5));
  if (size > 1 && span >= 21 * slotsADay) size = Math.round(Math.ceil(size / slotsADay) * slotsADay);
  const [first, end] = [timeline.first, timeline.first + span];
  const count = Math.ceil((Math.min(end, settledSlots()) - first) / size);
  const steps = range(0, count).map((step) =>
    summarise(first + step * size, Math.min(first + (step + 1) * size, end, settledSlots()))
  );
  return { first, end, size, steps };
}

function summarise(from, to) {
  const slots = range(from, to);
  const { price, bought_kwh: bought, degraded } = view.slots;
  const sum = (value) => slots.reduce((total, slot) => total + value(slot), 0);
  const step = { from, to, degraded: sum((slot) => degraded[slot]) };
  for (const key of ["retail", "feed_in", "bought_kwh", "grid_kwh", "generation_kwh", "battery_kwh", "stored_kwh"]) {
    const known = sum((slot) => view.slots[key][slot] != null);
    step[key] = known ? sum((slot) => view.slots[key][slot]) / known : null;
  }
  step.price = step.bought_kwh > 0 ? sum((slot) => price[slot] * bought[slot]) / sum((slot) => bought[slot]) : null;
  step.opens = slots.find((slot) => degraded[slot]) ??
    slots.reduce((best, slot) => (bought[slot] > bought[best] ? slot : best));
  return step;
}

/** How to label a span of so many days, and how many slots can be skipped without missing a label. */
function timeUnit(days) {
  const { month, day, hour, slotsADay } = view.run;
  if (days > 100) return [month, Math.max(Math.floor(slotsADay), 1)];
  if (days > 3) return [day, Math.max(Math.floor(slotsADay / 24), 1)];
  return [(slot) => (hour(slot) === "00:00" ? day(slot) : hour(slot)), 1];
}

/** Ticks on local months, days or hours, as many as leave room for their labels. */
function timeTicks(first, end, width) {
  const { run } = view;
  const [days, most] = [(end - first) / run.slotsADay, Math.max(Math.floor(width / 85), 2)];
  const [label, stride] = timeUnit(days);
  const starts = [];
  for (let slot = first, before = label(first - 1); slot < end; slot += stride) {
    if (label(slot) === before) continue;
    let at = slot;
    while (at > first && label(at - 1) === label(slot)) at -= 1;
    before = label(slot);
    starts.push([at, before]);
  }
  const every = [1, 2, 3, 4, 6, 12, 24, 48].find((each) => starts.length / each <= most) ??
    Math.ceil(starts.length / most);
  const anchor = days > 3 ? 0 : Math.max(starts.findIndex(([slot]) => run.hour(slot) === "00:00"), 0);
  return starts.filter((_, index) => (index - anchor) % every === 0);
}

function stairs({ x, y }, steps, value) {
  const piece = (step, index) => {
    if (value(step) == null) return "";
    const joined = index > 0 && value(steps[index - 1]) != null;
    return `${joined ? "V" : `M${x(step.from)} `}${y(value(step))}H${x(step.to)}`;
  };
  return steps.map(piece).join("");
}

function band({ x, y }, steps, low, high) {
  if (!steps.length) return "";
  const along = steps.map((step) => `V${y(high(step) ?? 0)}H${x(step.to)}`);
  const back = steps.map((step) => `V${y(low(step) ?? 0)}H${x(step.from)}`).reverse();
  return `M${x(steps[0].from)} ${y(0)}${along.join("")}${back.join("")}z`;
}

/** Each chart's series: its mark, its name, and its value, with a lower edge if it is an area. */
function timelinePanels() {
  const { battery, money } = view.run;
  const of = (key) => (step) => step[key];
  const under = (step) => (step.grid_kwh < 0 ? 0 : step.bought_kwh);
  const priced = (key) => (step) => money.inUnits(step[key]);
  const prices = [
    ["retail", "Retail", priced("retail")],
    view.slots.feed_in.some((price) => price != null) && ["feed-in", "Feed-in", priced("feed_in")],
    ["price", "Settled price", priced("price")],
  ];
  const energy = [
    ["local", "From RUs", of("bought_kwh"), () => 0],
    ["drawn", `From the grid${hasPanels() ? " (+), or to it (−)" : ""}`, (step) => under(step) + step.grid_kwh, under],
    hasPanels() && ["own", "The SFC’s own panels", of("generation_kwh")],
    battery && ["battery", "Battery: charging (+), discharging (−)", of("battery_kwh")],
  ];
  return [
    { title: `Price (${money.unit}/kWh)`, height: 170, series: prices.filter(Boolean) },
    { title: "Energy (kWh per slot)", height: 170, series: energy.filter(Boolean) },
    battery &&
    { title: "Stored (kWh)", height: 120, series: [["stored", "At the slot’s end", of("stored_kwh"), () => 0]] },
  ].filter(Boolean);
}

function timelineCharts({ first, end, steps }, width) {
  const panels = timelinePanels();
  const yTicks = panels.map(({ series, height }) =>
    ticks(...extent([0, ...series.flatMap(([, , value]) => steps.map(value))]), height / 45)
  );
  const shared = {
    width,
    left: Math.max(...yTicks.map(roomFor)),
    xSpan: [first, end],
    xTicks: timeTicks(first, end, width),
  };
  const degraded = steps.filter((step) => step.degraded);
  return panels.map(({ title, height, series }, index) => {
    const chart = axes({ ...shared, height, yTicks: yTicks[index], yTitle: title });
    const entries = series.map(([kind, name, , low]) => [kind, low ? SWATCH.area : SWATCH.line, name]);
    for (const [kind, , value, low] of series) {
      chart.mark(kind, low ? band(chart, steps, low, value) : stairs(chart, steps, value));
    }
    if (index === 0 && degraded.length) {
      chart.mark(
        "degraded",
        degraded.map((step) => `M${chart.x((step.from + step.to) / 2) - 4} ${chart.top - 7}h8l-4 7z`).join(""),
      );
      entries.push(["degraded", SWATCH.flag, "Degraded"]);
    }
    const column = (from, to) => `M${chart.x(from)} ${chart.top}H${chart.x(to)}V${chart.bottom}H${chart.x(from)}z`;
    chart.mark("open", column(view.slot, view.slot + 1));
    return { ...chart, column, hover: chart.mark("hover", ""), legend: legend(entries) };
  });
}

function describeStep(step) {
  const { run } = view;
  const kwh = (value) => `${number(value, 2)} kWh`;
  const parts = [
    `retail ${run.money.price(step.retail)}`,
    step.price == null ? "no trade" : `settled at ${run.money.rate(step.price)}`,
    `${kwh(step.bought_kwh)} from RUs`,
    `${kwh(Math.abs(step.grid_kwh))} ${step.grid_kwh < 0 ? "to" : "from"} the grid`,
    hasPanels() && `${kwh(step.generation_kwh)} from the SFC’s panels`,
    run.battery && `battery ${kwh(step.battery_kwh)}, stored ${kwh(step.stored_kwh)}`,
    step.degraded > 0 && counted(step.degraded, "degraded slot"),
  ];
  const many = step.to - step.from > 1 ? `, mean of ${number(step.to - step.from)} slots` : "";
  return [el("b", {}, `${run.when(step.from)}${many}: `), `${parts.filter(Boolean).join("; ")}.`];
}

function drawTimeline() {
  const body = byId("timeline-body");
  if (view.run.calendar.slots === 1 || !settledSlots()) {
    const text = view.run.calendar.slots === 1
      ? "This run has one slot. With more, their prices and energy are charted here."
      : "No slot is settled yet.";
    return refill(body, text, () => aside(text));
  }
  refill(body, "charts", () => [
    el("p", { id: "timeline-readout", class: "readout" }),
    el("div", {
      id: "timeline-plot",
      class: "plot",
      tabindex: 0,
      role: "group",
      "aria-describedby": "timeline-readout",
      "aria-label": "Over time. The left and right keys choose a slot, and Enter opens its messages.",
    }),
    el("div", { id: "timeline-notes" }),
  ]);
  const shown = timelineSteps(body.clientWidth);
  const charts = timelineCharts(shown, body.clientWidth);
  fill(byId("timeline-plot"), charts.map((chart) => el("div", { class: "panel" }, chart.node, chart.legend)));
  const means = shown.size > 1
    ? `Each step is the mean of ${number(shown.size)} slots, and opens a degraded one or else the one with most trade. `
    : "";
  fill(
    byId("timeline-notes"),
    aside(`Click a slot to open its messages. ${means}Times are in ${view.run.calendar.timezone}.`),
    otherCases(),
  );
  return pointAtSteps(byId("timeline-plot"), shown, charts);
}

function pointAtSteps(plot, { first, end, size, steps }, charts) {
  const stepOf = (slot) => clamp(Math.floor((slot - first) / size), 0, steps.length - 1);
  const point = (index) => {
    const step = steps[timeline.pointed = index];
    for (const chart of charts) chart.hover.setAttribute("d", step ? chart.column(step.from, step.to) : "");
    const slot = Math.min(view.slot, settledSlots() - 1);
    fill(byId("timeline-readout"), describeStep(step ?? summarise(slot, slot + 1)));
  };
  const under = (event) => {
    const [{ left, right }, x] = [charts[0], event.clientX - plot.getBoundingClientRect().left];
    return stepOf(first + ((x - left) / (right - left)) * (end - first));
  };
  const here = () => timeline.pointed ?? stepOf(view.slot);
  const move = (by) => () => point(clamp(here() + by, 0, steps.length - 1));
  const open = (index) => steps[index] && visitSlot(steps[index].opens, true);
  plot.onpointermove = (event) => point(under(event));
  plot.onpointerleave = plot.onblur = () => point(null);
  plot.onclick = (event) => open(under(event));
  plot.onkeydown = keys({
    ...{ ArrowLeft: move(-1), ArrowRight: move(1), PageUp: move(-24), PageDown: move(24) },
    ...{ Home: move(-Infinity), End: move(Infinity), Enter: () => open(here()) },
  });
  point(timeline.pointed);
}
