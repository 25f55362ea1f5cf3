// The sequence diagram. Only the rows in sight are in the document.

const ROW_HEIGHT = 34;
const ARROW_Y = 25;
const SEALED = ["invoice", "share", "opening"];
let layout = null;

const currentRow = () => lastUpTo(view.rows, view.at);
const isJoint = (row) => Boolean(row.members && stepOf(row));
const isMasked = (row) => row.kind === "bid" || (row.kind === "offer" && view.run.offers === "masked");
const isOutsider = () => view.as === "observer" || view.as === "broker";

function drawLanes() {
  layout = layLanes(byId("scroller").clientWidth);
  const title = (lane, index) => {
    const upright = layout.narrow && index >= view.run.hubs.length;
    const width = upright ? 16 : lane.width - 4;
    const apart = !isOutsider() && !lane.parties.includes(view.as);
    const classes = `lane by-${view.run.roleOf(lane.parties[0])}${upright ? " upright" : ""}${apart ? " apart" : ""}`;
    const style = { left: `${lane.x - width / 2}px`, width: `${width}px` };
    const note = !layout.narrow && el("small", {}, lane.note || "\u00a0");
    return el("div", { class: classes, style, title: `${lane.title} ${lane.note}` }, lane.title, note);
  };
  fill(byId("lanes"), layout.lanes.map(title)).classList.toggle("tall", layout.narrow);
}

/** The lanes that a row's arrow leaves and reaches. A party cannot tell who else got a broadcast. */
function route(row) {
  const { lanes, laneOf } = layout;
  const messages = row.members ?? [row];
  const lanesOf = (parties) => [...new Set(parties.map((party) => laneOf.get(party)))].filter(Boolean);
  const from = lanesOf(messages.map((each) => each.sender));
  let to = lanes.filter((lane) => receives(lane.parties[0], row));
  if (addressee(row)) to = lanesOf(messages.map(addressee));
  else if (row.only) to = lanesOf(row.only);
  if (isJoint(row)) return { from: lanesOf([...messages.map(addressee), ...messages.map((each) => each.sender)]), to: [] };
  if (!isOutsider() && row.sender !== view.as && !row.members) to = lanesOf([view.as]);
  return { from, to: to.filter((lane) => !from.includes(lane)) };
}

function arrow(row, { from, to }) {
  const origin = from[0]?.x ?? layout.gutter;
  const [low, high] = extent([origin, ...[...from, ...to].map((lane) => lane.x)]);
  const head = ({ x }) => `M${x} ${ARROW_Y}l${x > origin ? -8 : 8} -4v8z`;
  const cross = ({ x }) => `M${x - 5} ${ARROW_Y - 5}l10 10m0 -10l-10 10`;
  const tail = ({ x }) => (to.length || from.length > 1 ? dot(x, ARROW_Y, isJoint(row) ? 4 : 3) : `M${x - 4} 7h8v20h-8z`);
  const missing = new Set((row.trouble?.[2] ?? []).map((ru) => layout.laneOf.get(ru)));
  const sealed = SEALED.includes(row.kind) || isMasked(row);
  return svg(
    "g",
    { class: "arrow" },
    svg("path", { class: sealed ? "shaft sealed" : "shaft", d: `M${low} ${ARROW_Y}H${high}` }),
    svg("path", { class: "head", d: from.map(tail).join("") + to.map(head).join("") }),
    missing.size > 0 && svg("path", { class: "cross", d: [...missing].filter(Boolean).map(cross).join("") }),
  );
}

const lifelines = (height) =>
  svg("path", { class: "life", d: layout.lanes.map(({ x }) => `M${x} 0v${height}`).join("") });

function words(row) {
  if (!row.members) {
    return [
      row.sender && el("b", { class: `sender by-${view.run.roleOf(row.sender)}` }, view.run.nameOf(row.sender)),
      " ",
      row.text,
    ];
  }
  if (row.attempt) {
    const steps = counted(new Set(row.members.map((each) => each.step)).size, "step");
    const what = row.bills ? `Computing the bills of ${row.bills} on secret shares` : "Computing on secret shares";
    return [el("b", {}, what), `: ${counted(row.members.length, "sealed message")} in ${steps}`];
  }
  if (row.check) {
    const passed = [...new Set(row.members.map((each) => view.run.nameOf(each.sender)))];
    return [el("b", {}, "Checking every multiplication"), `: passed at ${passed.length < 3 ? passed.join(" and ") : "all three"}`];
  }
  if (row.opening) return [el("b", {}, "Opening the answer"), `: ${counted(row.members.length, "sealed share")}`];
  const parties = new Set(row.members.map((each) => addressee(each) ?? each.sender));
  const masked = isMasked(row) ? "masked " : "";
  const what = counted(row.members.length, `${masked}${row.kind}${row.kind === "status" ? " message" : ""}`);
  return [el("b", {}, what), ` ${addressee(row) ? "to" : "from"} ${counted(parties.size, "RU")}`];
}

function rowElement(index, current) {
  const row = view.rows[index];
  const path = route(row);
  const aloneAt = path.to.length || path.from.length > 1 ? null : path.from[0]?.x;
  const left = 7 + (aloneAt ?? Math.min(layout.lanes[1].x, ...[...path.from, ...path.to].map((lane) => lane.x)));
  const tone = row.trouble ? "troubled" : `by-${isJoint(row) ? "trustee" : view.run.roleOf(row.sender)}`;
  const began = view.loaded.rows.find((each) => each.time)?.time;
  return el(
    "div",
    {
      id: `row-${index}`,
      class: `row ${tone}${index > current ? " ahead" : ""}`,
      role: "option",
      "aria-selected": String(index === current),
      "aria-posinset": index + 1,
      "aria-setsize": view.rows.length,
      "data-kind": row.kind,
      style: { top: `${index * ROW_HEIGHT}px` },
    },
    svg("svg", { "aria-hidden": "true" }, lifelines(ROW_HEIGHT), arrow(row, path)),
    layout.gutter > 0 && row.time && el("time", {}, `${number(row.time - began, row.time - began < 100 ? 3 : 1)} s`),
    el(
      "span",
      { class: "say", style: { left: `${left}px`, maxWidth: `${layout.width - left}px` } },
      row.trouble && el("span", { class: "badge" }, row.trouble[0]),
      words(row),
    ),
  );
}

function drawRows() {
  const [scroller, current] = [byId("scroller"), currentRow()];
  const first = Math.max(Math.floor(scroller.scrollTop / ROW_HEIGHT) - 2, 0);
  const last = Math.min(first + Math.ceil(scroller.clientHeight / ROW_HEIGHT) + 5, view.rows.length);
  const rest = scroller.clientHeight - view.rows.length * ROW_HEIGHT;
  const below = rest > 0 && svg("svg", { class: "rest", height: rest, "aria-hidden": "true" }, lifelines(rest));
  fill(byId("rows"), range(first, last).map((index) => rowElement(index, current)), below);
  if (first <= current && current < last) scroller.setAttribute("aria-activedescendant", `row-${current}`);
  else scroller.removeAttribute("aria-activedescendant");
}

/** Keeps the current row in sight, with one to come below it. */
function drawSequence() {
  const scroller = byId("scroller");
  byId("rows").style.height = `${view.rows.length * ROW_HEIGHT}px`;
  const top = Math.max(currentRow(), 0) * ROW_HEIGHT;
  const lowest = top + 2 * ROW_HEIGHT - scroller.clientHeight;
  const near = lowest - scroller.clientHeight < scroller.scrollTop && scroller.scrollTop < top + 2 * ROW_HEIGHT;
  scroller.scrollTop = near ? clamp(scroller.scrollTop, lowest, top) : lowest;
  drawRows();
  const why = view.rows.length ? null : whyNoRows();
  byId("no-rows").hidden = !why;
  refill(byId("no-rows"), why, () => why && [el("p", {}, prose(why)), REPORT && !view.loaded && slotsInReport()]);
}

function whyNoRows() {
  if (view.loaded?.rows.length) return "No message here matches the viewpoint and the filters.";
  if (view.progress.phase === "finished" && !view.progress.traced) {
    return "This run has no trace: it was run with `--no-trace`.";
  }
  if (REPORT && !REPORT.complete) {
    return "To stay small, this report leaves out these messages. `commonwatt view` shows them all.";
  }
  if (view.progress.phase === "enrolled") {
    return "Waiting for the first message. (A run with `--no-trace` records none.)";
  }
  return isOver() ? "The trace has no messages for this slot." : "The market has not reached this slot yet.";
}

function slotsInReport() {
  const firsts = [...new Set(REPORT.pages.map((page) => page.first))];
  const nearest = firsts.sort((a, b) => Math.abs(a - view.slot) - Math.abs(b - view.slot)).slice(0, 3).sort((a, b) =>
    a - b
  );
  return nearest.length > 0 &&
    el("p", {}, "The nearest that it holds:", nearest.map((slot) => link(view.run.when(slot), () => visitSlot(slot))));
}
