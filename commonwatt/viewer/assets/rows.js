// Which messages and lanes the diagram shows.

const MOST_RU_LANES = 20;
const MOST_FOLDED_LANES = 8;
const TROUBLE = "!";

/** What a row of a blind computation has in common with those that it is folded with. */
const stepOf = (row) => row.attempt ?? row.check ?? row.opening;

/** The RU that the reader has singled out, if any. */
const focusRu = () => [view.as, view.party].find((party) => view.run.names.has(party));

function isFor(party, row) {
  return row.sender === party || (receives(party, row) && (row.only?.includes(party) ?? true)) ||
    row.trouble?.[2].includes(party);
}

function shownRows() {
  const { as, party, kind } = view;
  const rows = (view.loaded?.rows ?? []).filter(
    (row) =>
      sees(as, row) && (!party || isFor(party, row)) && (!kind || (kind === TROUBLE ? row.trouble : row.kind === kind)),
  );
  const shown = ["share", "check", "opening"].includes(kind) ? rows : exchangesFolded(rows);
  return view.run.rus.length > MOST_RU_LANES && !focusRu() ? bundled(shown) : shown;
}

/** The shares of one attempt become one row, as do a check that passes and an opening. Choosing their kind lists them. */
function exchangesFolded(rows) {
  const [shown, open] = [[], new Map()];
  for (const row of rows) {
    const key = stepOf(row);
    if (!key) shown.push(row);
    else if (open.has(key)) open.get(key).members.push(row);
    else shown.push(open.set(key, { ...row, members: [row] }).get(key));
  }
  return shown;
}

/** In a large community, the RUs' messages between two of the SFC's or the trustee's become one row for each kind. */
function bundled(rows) {
  const [shown, open] = [[], new Map()];
  for (const row of rows) {
    const key = `${row.kind} ${row.trouble?.[0]}`;
    if (!view.run.names.has(addressee(row) ?? row.sender)) {
      if (["sfc", "trustee"].includes(row.sender) && !["status", "demand", "stall"].includes(row.kind)) open.clear();
      shown.push(row);
    } else if (open.has(key)) {
      open.get(key).members.push(row);
    } else {
      open.set(key, { ...row, members: [row] });
      shown.push(open.get(key));
    }
  }
  return shown.map((row) => (row.members?.length === 1 ? row.members[0] : row));
}

/** A lane for each RU if there is room, or else for each group, or else for each run of groups. */
function ruLanes(room) {
  const { rus, nameOf, offers, blind } = view.run;
  const groups = blind ? rus.map((ru) => [ru, [ru]]) : view.run.groups;
  const own = (ru, note) => ({ title: nameOf(ru), note, parties: [ru] });
  if (rus.length <= Math.min(room / 24, MOST_RU_LANES)) {
    return groups.flatMap(([group, members]) => members.map((ru) => own(ru, offers === "masked" ? group : "RU")));
  }
  const focus = focusRu();
  const size = Math.ceil(groups.length / clamp(Math.floor(room / 84) - (focus ? 1 : 0), 1, MOST_FOLDED_LANES));
  const folded = range(0, Math.ceil(groups.length / size)).map((number) => {
    const run = groups.slice(number * size, (number + 1) * size);
    const parties = run.flatMap(([, members]) => members).filter((ru) => ru !== focus);
    const title = size === 1 ? nameOf(run[0][0]) : `${nameOf(parties[0])}…`;
    return { title, note: counted(parties.length, "RU"), parties };
  });
  return [focus && own(focus, "RU"), ...folded].filter((lane) => lane?.parties.length);
}

const hubLanes = () => ["grid", "sfc", "trustee"].filter((party) => view.run.hubs.includes(party));

function layLanes(width) {
  const gutter = width < 480 ? 0 : 54;
  const hubs = hubLanes();
  const hub = clamp((width - gutter) / 9, view.run.blind ? 58 : 40, 70);
  const start = gutter + hubs.length * hub;
  const homes = ruLanes(width - start);
  const each = (width - start) / homes.length;
  const lanes = [
    ...hubs.map((party, index) => ({
      ...{ title: view.run.nameOf(party), note: "", parties: [party] },
      ...{ x: gutter + (index + 0.5) * hub, width: hub },
    })),
    ...homes.map((lane, index) => ({ ...lane, x: start + (index + 0.5) * each, width: each })),
  ];
  const laneOf = new Map(lanes.flatMap((lane) => lane.parties.map((party) => [party, lane])));
  return { lanes, laneOf, gutter, width, narrow: each < 40 };
}
