// The buttons, fields and keys of the diagram.

/** Shows a value in a field, unless the reader is typing there. */
function showValue(input, value) {
  if (!input.typing) input.value = value;
}

function onNumber(input, act) {
  input.addEventListener("input", () => (input.typing = true));
  input.addEventListener("blur", () => (input.typing = false));
  input.addEventListener("change", () => {
    const wanted = Math.floor(input.valueAsNumber);
    input.typing = false;
    takeOver();
    if (Number.isFinite(wanted)) act(wanted);
    else drawSlotBar();
  });
}

function drawSlotBar() {
  const { run, slot, loaded } = view;
  const together = loaded && loaded.last > loaded.first
    ? `slots ${number(loaded.first + 1)}–${number(loaded.last + 1)} share their messages`
    : "";
  showValue(byId("slot"), slot + 1);
  fill(byId("slot-when"), el("b", {}, run.when(slot)), " ", el("span", { class: "quiet small" }, together));
  byId("pager").hidden = !(loaded?.pages > 1);
  if (loaded) fill(byId("page"), `part ${number(loaded.page + 1)} of ${number(loaded.pages)}`);
}

function drawTransport() {
  const { rows, loaded } = view;
  const [index, live] = [currentRow(), view.following && !isOver()];
  const again = view.untouched || (isOver() && atTheEnd());
  const label = view.playing || live ? "Pause" : again ? "Replay" : "Play";
  refill(byId("play"), label, () => label);
  for (const control of byId("transport").querySelectorAll("button, input, select")) control.disabled = !loaded;
  Object.assign(byId("follow"), { hidden: view.following || isOver(), disabled: false });
  Object.assign(byId("scrub"), { max: Math.max(rows.length - 1, 0), value: Math.max(index, 0) });
  showValue(byId("round"), loaded?.rounds[currentRound()]?.round ?? "");
  const messages = rows.reduce((count, row) => count + (row.members?.length ?? 1), 0);
  const hidden = loaded ? loaded.rows.length - messages : 0;
  const place = messages === rows.length
    ? `Message ${number(index + 1)} of ${number(messages)}`
    : `Row ${number(index + 1)} of ${number(rows.length)}, holding ${number(messages)} messages`;
  fill(
    byId("position"),
    loaded && place,
    hidden > 0 && `; ${number(hidden)} more are not ${view.party || view.kind ? "shown" : "sent to this party"}`,
  );
}

function seeAs(party) {
  const role = view.run.roleOf(party);
  view.as = party;
  for (const button of byId("as").children) button.setAttribute("aria-pressed", button.dataset.as === role);
  byId("as-ru").hidden = role !== "ru";
  refilter();
  drawPrivacy();
}

function fillChoices() {
  const { run } = view;
  const option = (value, text) => el("option", { value }, text);
  const parties = (ids) => ids.map((party) => option(party, run.nameOf(party)));
  fill(byId("as-ru"), parties(run.rus));
  fill(byId("party"), option("", "All"), parties([...hubLanes(), ...run.rus]));
  fill(
    byId("kind"),
    option("", "All"),
    option(TROUBLE, "Faults only"),
    [...run.readers.keys()].map((kind) => option(kind, kind)),
  );
  byId("as").querySelector('[data-as="trustee"]').hidden = !run.blind;
  for (const id of ["round-field", "round-back", "round-on"]) byId(id).hidden = run.blind;
  if (run.blind) fill(byId("search-title"), "The blind search for the cheapest price");
  if (run.agreed) fill(byId("search-title"), "The SFC’s cost at the agreed price");
  byId("slot").max = run.calendar.slots;
  byId("slot-bar").hidden = run.calendar.slots === 1;
}

function wireControls() {
  const byHand = (act) => (event) => {
    takeOver();
    act(event);
  };
  const toggle = () => (view.playing || (view.following && !isOver()) ? takeOver() : play());
  const turnPage = (by) =>
    byHand(() => load(view.slot, clamp(view.loaded.page + by, 0, view.loaded.pages - 1), firstAt));
  const clicks = {
    play: toggle,
    follow: followLive,
    "step-back": byHand(() => step(-1)),
    "step-on": byHand(() => step(1)),
    "round-back": byHand(() => stepRound(-1)),
    "round-on": byHand(() => stepRound(1)),
    "slot-back": () => visitSlot(view.slot - 1),
    "slot-on": () => visitSlot(view.slot + 1),
    "page-back": turnPage(-1),
    "page-on": turnPage(1),
  };
  for (const [id, click] of Object.entries(clicks)) byId(id).addEventListener("click", click);
  for (const button of byId("as").children) {
    button.addEventListener("click", () => seeAs(button.dataset.as === "ru" ? byId("as-ru").value : button.dataset.as));
  }
  byId("as-ru").addEventListener("change", (event) => seeAs(event.target.value));
  for (const filter of ["party", "kind"]) {
    byId(filter).addEventListener("change", (event) => {
      view[filter] = event.target.value;
      refilter();
    });
  }
  byId("speed").addEventListener("change", () => view.playing && play());
  byId("scrub").addEventListener("input", ({ target: { valueAsNumber: index } }) => byHand(() => moveToRow(index))());
  onNumber(byId("slot"), (slot) => visitSlot(slot - 1));
  onNumber(byId("round"), (round) => moveToRound(view.loaded.rounds.findLastIndex((each) => each.round <= round)));
  wireScroller(byHand, clicks, toggle);
}

function wireScroller(byHand, clicks, toggle) {
  const scroller = byId("scroller");
  scroller.addEventListener("scroll", drawRows);
  // By position, because rows are replaced as the trace plays.
  const rowUnder = (event) => Math.floor((event.clientY - byId("rows").getBoundingClientRect().top) / ROW_HEIGHT);
  byId("rows").addEventListener(
    "mousedown",
    byHand((event) => rowUnder(event) < view.rows.length && moveToRow(rowUnder(event))),
  );
  scroller.addEventListener("wheel", () => (view.playing || view.following) && takeOver(), { passive: true });
  scroller.addEventListener(
    "keydown",
    keys({
      ...{ ArrowUp: clicks["step-back"], ArrowLeft: clicks["step-back"], PageUp: clicks["round-back"] },
      ...{ ArrowDown: clicks["step-on"], ArrowRight: clicks["step-on"], PageDown: clicks["round-on"] },
      ...{ Home: byHand(() => moveToRow(0)), End: byHand(() => moveToRow(Infinity)), " ": toggle },
    }),
  );
}
