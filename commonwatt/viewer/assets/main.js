// Opening a run, and keeping up with it.

const POLL_MS = 400;
const IDLE_POLL_MS = 1500;
const PHASES = {
  enrolled: ["Waiting"],
  reading: ["Reading the trace…"],
  live: ["Live", "live"],
  quiet: [
    "Quiet",
    "warn",
    "No message has come for a while. The market may be waiting for a party, or the run may have been stopped.",
  ],
  stopped: ["Stopped", "warn", "The run stopped before the market closed. `commonwatt run --resume` finishes it."],
  closed: ["Closed"],
  finished: ["Finished"],
  lost: ["Not connected", "warn", "The viewer’s server does not answer. The page shows what it had, and keeps trying."],
};

function drawBlank(title, ...text) {
  byId("main").hidden = byId("phase").hidden = true;
  Object.assign(byId("blank"), { hidden: false, className: title.startsWith("Waiting") ? "card" : "card error" });
  refill(byId("blank"), title + text, () => [el("h2", {}, title), text.map((each) => el("p", {}, each))]);
}

function drawPhase(phase) {
  const [label, tone = "", remark] = PHASES[phase];
  const notices = present([remark, view.progress.notices]);
  Object.assign(byId("phase"), { hidden: false, className: `pill ${tone}` });
  refill(byId("phase"), label, () => label);
  refill(byId("notices"), notices.join(), () => notices.map((text) => el("p", { class: "notice" }, prose(text))));
}

function drawCaution() {
  if (!REPORT) return;
  const slots = new Set(REPORT.pages.flatMap(({ first, last }) => range(first, last + 1)));
  const messages = REPORT.pages.reduce((count, page) => count + page.rows.length, 0);
  const all = view.run.calendar.slots;
  const from = slots.size < all ? `, from ${number(slots.size)} of the ${number(all)} slots` : "";
  const holds = `${number(messages)} of the ${number(view.progress.headline.messages)} messages${from}`;
  const truth = REPORT.audit.rus?.length ? "the RUs’ true k and generation, " : "";
  const curves = REPORT.pages.some((page) => page.opened?.some(({ curve }) => curve.prices))
    ? "the supply curves that the market hid, "
    : "";
  byId("caution").hidden = false;
  fill(
    byId("caution"),
    el(
      "p",
      {},
      el("b", {}, "Before you pass this file on: "),
      `it is the experimenter’s view, with ${truth}${curves}each RU’s sales and gain${
        view.progress.traced ? ", and their messages" : ""
      }. It holds no key or password.`,
    ),
    !REPORT.complete &&
      el(
        "p",
        {},
        `To stay small, it holds ${holds}. `,
        prose("Totals and Over time cover the whole run, and `commonwatt view` shows every message."),
      ),
  );
}

function begin(setting) {
  const run = (view.run = community(setting));
  document.title = `${run.name} · Commonwatt`;
  fill(byId("name"), run.name);
  const slots = `${counted(run.calendar.slots, "slot")} of ${number(run.calendar.minutes)} minutes`;
  const agreed = run.agreed && `agreed price: ${run.agreed === "mid-market" ? run.agreed : run.money.price(run.agreed, 4)}`;
  const search = agreed || (!run.blind && `${run.search} search`);
  const fee = run.fee > 0 && `fee: ${run.money.price(run.fee, 4)}`;
  fill(byId("about"), [counted(run.rus.length, "RU"), slots, `${run.offers} offers`, search, fee].filter(Boolean).join(" · "));
  [byId("blank").hidden, byId("main").hidden] = [true, false];
  drawCaution();
  fillChoices();
  wireControls();
  drawZoom();
  let width = document.body.clientWidth;
  new ResizeObserver(() => {
    if (width === document.body.clientWidth) return;
    width = document.body.clientWidth;
    requestAnimationFrame(() => [refilter(), drawTimeline()]);
  }).observe(document.body);
  new ResizeObserver(() => layout && drawRows()).observe(byId("scroller"));
}

function absorb(state) {
  view.progress = state;
  for (const [key, values] of Object.entries(state.slots)) {
    view.slots[key] = (view.slots[key] ?? []).slice(0, state.from).concat(values);
  }
}

/** A replay opens on the slot with most trade, at its award. */
function openReplay() {
  const bought = view.slots.bought_kwh;
  return load(bought.reduce((best, kwh, slot) => (kwh > bought[best] ? slot : best), 0), null, awardAt);
}

async function take(state) {
  const isNew = Boolean(state.setting);
  absorb(state);
  if (isNew) begin(state.setting);
  drawResult();
  if (isNew) {
    await (isOver() || state.phase === "reading" ? openReplay() : followLive());
    seeAs("observer");
  }
  drawTimeline();
  drawGains();
  drawIncidents();
  drawPrivacy();
}

async function fetchAudit() {
  view.audit = await source.audit().catch(() => null);
  drawPrivacy();
}

async function refresh() {
  const { key, version } = view.progress ?? {};
  const state = await source.state({ key, version, known: view.run && settledSlots() }).catch(() => null);
  if (!state) {
    return view.run
      ? drawPhase("lost")
      : drawBlank("The viewer does not answer", prose("Is `commonwatt view` still running? The page keeps trying."));
  }
  if (view.run && state.key !== key) return location.reload(); // Another run has taken this one's place.
  if (state.phase === "waiting") {
    return drawBlank("Waiting for a run", state.why, "This page fills in by itself as soon as a run begins there.");
  }
  if (state.phase === "error") return drawBlank("This run cannot be shown", state.why);
  if (state.phase) await take(state);
  await catchUp();
  drawPhase(view.progress.phase);
  return hasClosed() && !view.audit && fetchAudit();
}

async function poll() {
  try {
    await refresh();
  } finally {
    if (!REPORT) setTimeout(poll, view.audit ? IDLE_POLL_MS : POLL_MS);
  }
}

poll();
