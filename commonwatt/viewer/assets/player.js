// Moving through the trace: slots, pages, rounds and messages.

let latestLoad = 0;
let loading = 0;
let loadedVersion;
let beat = null;

const pageOf = (at) => Math.floor((at - view.passage.start) / view.passage.page_bytes);
const currentRound = () => lastUpTo(view.passage?.rounds ?? [], view.at);
const firstAt = ({ rows, start, page, page_bytes: bytes }) => rows[0]?.at ?? start + page * bytes;
const lastAt = (passage) => passage.rows.at(-1)?.at ?? firstAt(passage);
const awardAt = (passage) => passage.awarded ?? lastAt(passage);

/** Opens a page of a slot's messages, at the place that `place` picks. A later call overtakes an earlier. */
async function load(slot, page, place) {
  const [ticket, had, { version }] = [++latestLoad, view.passage, view.progress];
  const same = !REPORT && had && had.first <= slot && slot <= had.last && had.page === page;
  let passage;
  try {
    loading += 1;
    passage = await source.messages({ slot, page, skip: same ? had.rows.length : 0 });
  } catch {
    return pause(); // The next poll reports the lost server.
  } finally {
    loading -= 1;
  }
  if (ticket !== latestLoad) return undefined;
  loadedVersion = version;
  if (same && passage) passage.rows = had.rows.concat(passage.rows);
  const moved = slot !== view.slot;
  const at = passage ? place(passage) : 0;
  const stays = same && at === view.at;
  Object.assign(view, { slot, passage, at });
  if (moved) drawTimeline();
  return refilter(stays);
}

/** The reader has taken over from the live feed or the replay. */
function takeOver() {
  if (view.following) latestLoad += 1; // News on its way must not move them on.
  Object.assign(view, { following: false, untouched: false });
  pause();
}

async function visitSlot(slot, reveal = false) {
  takeOver();
  await load(clamp(slot, 0, view.run.calendar.slots - 1), null, awardAt);
  view.untouched = true;
  drawTransport();
  if (!reveal) return;
  byId("scroller").focus({ preventScroll: true });
  byId("viewpoint").scrollIntoView({ block: "start" });
}

function moveTo(at) {
  if (pageOf(at) !== view.passage.page) return load(view.slot, pageOf(at), () => at);
  view.at = at;
  return drawMoment();
}

function moveToRow(index) {
  if (view.rows.length) moveTo(view.rows[clamp(index, 0, view.rows.length - 1)].at);
}

/** One message on or back, into the next page or slot if need be. False at either end of the run. */
function step(by) {
  const { passage } = view;
  const index = currentRow() + by;
  if (!passage) return false;
  if (0 <= index && index < view.rows.length) return moveToRow(index) ?? true;
  const [page, slot] = [passage.page + Math.sign(by), by > 0 ? passage.last + 1 : passage.first - 1];
  const reached = view.progress.phase === "finished" ? view.run.calendar.slots - 1 : view.progress.latest;
  if (0 <= page && page < passage.pages) load(view.slot, page, by > 0 ? firstAt : lastAt);
  else if (0 <= slot && slot <= reached) load(slot, by > 0 ? 0 : null, by > 0 ? firstAt : lastAt);
  else return false;
  return true;
}

function moveToRound(index) {
  const rounds = view.passage?.rounds ?? [];
  if (rounds.length) moveTo(rounds[clamp(index, 0, rounds.length - 1)].end);
}

/** A round is shown at its end, with its offers in. From the middle of one, the next stop is its own end. */
function stepRound(by) {
  const index = currentRound();
  const end = view.passage?.rounds[index]?.end;
  moveToRound(by > 0 ? index + (view.at < end ? 0 : 1) : index - (view.at > end ? 0 : 1));
}

function pause() {
  clearInterval(beat);
  view.playing = false;
  drawTransport();
}

async function play() {
  const again = view.untouched || (isOver() && atTheEnd());
  takeOver();
  if (again && view.passage) await moveTo(view.passage.rounds[0]?.at ?? firstAt(view.passage));
  clearInterval(beat);
  view.playing = true;
  beat = setInterval(() => {
    if (loading || step(1)) return;
    pause();
    if (!isOver()) followLive();
  }, 1000 / byId("speed").value);
  drawTransport();
}

function atTheEnd() {
  const { passage } = view;
  return Boolean(passage) && passage.last === view.run.calendar.slots - 1 && passage.page === passage.pages - 1 &&
    currentRow() === view.rows.length - 1;
}

async function followLive() {
  pause();
  Object.assign(view, { following: true, untouched: false });
  const { latest } = view.progress;
  await load(latest, view.passage?.first === latest ? view.passage.page : null, lastAt);
  const { passage } = view;
  if (view.following && passage && passage.page < passage.pages - 1) await load(latest, passage.pages - 1, lastAt);
}

/** Fetches what the open page lacks, if the trace has grown since it was loaded. */
function catchUp() {
  if (loading || loadedVersion === view.progress.version) return undefined;
  if (view.following) return followLive();
  return view.passage ? load(view.slot, view.passage.page, () => view.at) : load(view.slot, null, awardAt);
}

/** With `stays`, the diagram keeps its scroll position. */
function refilter(stays = false) {
  view.rows = shownRows();
  const { scrollTop } = byId("scroller");
  drawLanes();
  drawSlotBar();
  drawMoment();
  if (stays) byId("scroller").scrollTop = scrollTop;
}

function drawMoment() {
  drawSequence();
  drawDetail();
  drawSearch();
  drawTransport();
}
