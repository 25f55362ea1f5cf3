// The charts of a static page, as page.py describes them. Colour, dash, marker and hatching all tell series apart.

const COLOURS = ["--sfc", "--ru", "--battery", "--trouble", "--grid", "--ru-fill", "--ink"];
const DASHES = ["none", "7 4", "2 3", "8 3 2 3", "14 4"];
const HATCHES = ["", "M0 8L8 0", "M3 4h2", "M0 0L8 8", "M0 4H8"];
const square = (x, y, r) => `M${x - 0.9 * r} ${y - 0.9 * r}h${1.8 * r}v${1.8 * r}h${-1.8 * r}z`;
const triangle = (x, y, r) => `M${x} ${y - 1.2 * r}l${1.2 * r} ${2.1 * r}h${-2.4 * r}z`;
const MARKERS = [dot, square, (x, y, r) => diamond(x, y, 1.3 * r), triangle];
const MOST_MARKED = 30;
const [MINUTE, DAY] = [6e4, 864e5];
const nth = (choices, series) => choices[series.place % choices.length];
const colour = (series) => `var(${nth(COLOURS, series)})`;
const stroked = (series, d) =>
  svg("path", { class: "mark", d, style: { stroke: colour(series), strokeDasharray: nth(DASHES, series) } });
const filled = (series, d) => svg("path", { class: "mark", d, style: { fill: colour(series) } });
const iso = (time) => new Date(time).toISOString().slice(0, 16).replace("T", " ");
const reading = (value) => number(value, 0, clamp(5 - Math.floor(Math.log10(Math.abs(value) || 1)), 0, 12));

function bars(series, d) {
  const id = `hatch-${series.id}`;
  const pattern = svg("path", { class: "mark hatch", d: nth(HATCHES, series) });
  return [
    filled(series, d),
    svg("pattern", { id, width: 8, height: 8, patternUnits: "userSpaceOnUse" }, pattern),
    svg("path", { class: "mark", d, style: { fill: `url(#${id})` } }),
  ];
}

function swatch(series) {
  if (series.kind === "bar") return bars(series, "M2 0h26v12h-26z");
  return [
    series.kind !== "points" && stroked(series, "M0 6H30"),
    series.marked && filled(series, nth(MARKERS, series)(15, 6, 3.5)),
  ];
}

/** On whole minutes, hours, days or months. Times are a clock's readings, held as if they were in UTC. */
function clockTicks(low, high, most) {
  const units = [1, 5, 15, 30, 60, 180, 360, 720, 1440, 2880, 10080, 20160].map((minutes) => minutes * MINUTE);
  const unit = units.find((each) => (high - low) / each <= most);
  const label = (time, parts) => new Date(time).toLocaleDateString("en-GB", { timeZone: "UTC", ...parts });
  if (unit) {
    const named = (time) => (time % DAY ? iso(time).slice(11) : label(time, { day: "numeric", month: "short" }));
    return range(Math.ceil(low / unit), Math.floor(high / unit) + 1).map((n) => [n * unit, named(n * unit)]);
  }
  const [first, last] = [low, high].map((time) => 12 * new Date(time).getUTCFullYear() + new Date(time).getUTCMonth());
  const rough = (last - first) / most;
  const every = [1, 2, 3, 6].find((months) => months >= rough) ?? 12 * Math.ceil(rough / 12);
  const starts = range(first, last + 1).filter((month) => month % every === 0);
  const times = starts.map((month) => Date.UTC(Math.floor(month / 12), month % 12));
  return times.map((time) => [time, label(time, { month: "short", year: "numeric" })]);
}

function ticksAlong({ categories, timed, xTicks, series }, [low, high], width, zoomed) {
  const most = Math.max(Math.floor(width / 85), 2);
  if (categories.length) {
    const every = Math.ceil((16 * (high - low)) / width);
    return categories.map((name, place) => [place, name]).filter(([place]) => place % every === 0);
  }
  if (timed) return clockTicks(low, high, most);
  const whole = series.every(({ x }) => x.every(Number.isInteger));
  const values = xTicks.length && !zoomed ? xTicks : ticks(low, high, most);
  return values.filter((value) => !whole || Number.isInteger(value)).map((value) => [value, number(value, 0, 9)]);
}

/** The least distance between two places that have a bar. */
function barRoom(series) {
  const places = [...new Set(series.filter(({ kind }) => kind === "bar").flatMap(({ x }) => x))].sort((a, b) => a - b);
  return places.length > 1 ? extent(places.slice(1).map((place, index) => place - places[index]))[0] : 1;
}

const stepEnd = ({ x }, index) => x[index + 1] ?? x[index] + (index ? x[index] - x[index - 1] : 1);

function wholeSpan({ series, categories, xTicks, timed }) {
  if (categories.length) return [-0.5, categories.length - 0.5];
  const ends = series.flatMap((each) => {
    if (!each.x.length) return [];
    const [low, high] = extent(each.x);
    const room = each.kind === "bar" ? barRoom(series) / 2 : each.marked ? (high - low) / 40 : 0;
    return [low - room, each.kind === "step" ? stepEnd(each, each.x.length - 1) : high + room];
  });
  const [low, high] = extent([...ends, ...xTicks]);
  return low < high ? [low, high] : [low - (timed ? DAY : 1), high + (timed ? DAY : 1)];
}

/** A line through points and gaps. Of those in one pixel's width, only the ends and the extremes are drawn. */
function line(points) {
  let [d, move, column] = ["", "M", []];
  const flush = () => {
    const [low, high] = extent(column.map(([, y]) => y));
    const kept = column.length > 4 ? [column[0], [column[0][0], low], [column[0][0], high], column.at(-1)] : column;
    for (const [x, y] of kept) [d, move] = [`${d}${move}${x} ${y}`, "L"];
    column = [];
  };
  for (const point of [...points, null]) {
    if (!point || (column.length && Math.floor(point[0]) !== Math.floor(column[0][0]))) flush();
    if (point) column.push(point);
    else move = "M";
  }
  return d;
}

function marks(series, { x, y }, seen, [offset, width]) {
  const at = (index) => [x(series.x[index]) + offset, y(series.y[index])];
  const known = seen.filter((index) => series.y[index] != null);
  const path = (indices, piece) => indices.map((index) => piece(...at(index), index)).join("");
  const whisker = (left, _, index) => {
    const [low, high] = series.spread[index].map(y);
    return `M${left - 4} ${low}h8m-4 0V${high}m-4 0h8`;
  };
  const whiskers = series.spread.length > 0 && svg("path", { class: "mark whisker", d: path(known, whisker) });
  if (series.kind === "bar") {
    return [bars(series, path(known, (left, top) => `M${left - width / 2} ${y(0)}V${top}h${width}V${y(0)}z`)), whiskers];
  }
  const points = seen.flatMap((index) => {
    if (series.y[index] == null) return [null];
    return series.kind === "step" ? [at(index), [x(stepEnd(series, index)), at(index)[1]]] : [at(index)];
  });
  const alone = (index) => series.kind === "line" && series.y[index - 1] == null && series.y[index + 1] == null;
  const marker = (left, top) => nth(MARKERS, series)(left, top, series.kind === "points" ? 5.5 : 3.5);
  return [
    whiskers,
    series.kind !== "points" && stroked(series, line(points)),
    filled(series, path(series.marked ? known : known.filter(alone), marker)),
  ];
}

/** The figure's axes and marks over `span`. Categories that do not fit side by side are slanted. */
function drawing(figure, shown, span, width, zoomed) {
  const reaches = (x, index) => (x[index + 1] ?? Infinity) > span[0] && (x[index - 1] ?? -Infinity) < span[1];
  const seen = shown.map(({ x }) => range(0, x.length).filter((index) => !zoomed || reaches(x, index)));
  const barred = shown.filter(({ kind }) => kind === "bar");
  const heights = shown.flatMap(({ y, spread }, n) => seen[n].flatMap((index) => [y[index], ...spread[index] ?? []]));
  const yTicks = ticks(...extent([...(barred.length ? [0] : []), ...figure.yReach, ...heights]), 6);
  const left = roomFor(yTicks);
  const xTicks = ticksAlong(figure, span, width - left, zoomed).filter(([at]) => at >= span[0] && at <= span[1]);
  const longest = extent(xTicks.map(([, label]) => 6.4 * label.length))[1];
  const slanted = figure.categories.length > 0 && longest > (width - left) / xTicks.length;
  const height = clamp(0.6 * width, 260, 380);
  const { xTitle, yTitle } = figure;
  const plot = axes({ width, height, left, xSpan: span, xTitle, yTicks, yTitle, xTicks: slanted ? [] : xTicks });
  if (slanted) {
    const more = 0.7 * Math.min(longest, 150);
    build(plot.node, { viewBox: `0 0 ${width} ${height + more}`, height: height + more }, []);
    plot.node.lastChild.setAttribute("y", height + more - 4);
    for (const [at, label] of xTicks) {
      const transform = `translate(${plot.x(at) + 4} ${plot.bottom + 12}) rotate(-45)`;
      const short = label.length > 24 ? `${label.slice(0, 23)}…` : label;
      plot.node.append(svg("text", { transform, "text-anchor": "end" }, short));
    }
  }
  const each = (0.8 * barRoom(shown) * (plot.right - left)) / (span[1] - span[0]) / barred.length;
  const place = (series) => series.kind === "bar" ? [(barred.indexOf(series) - (barred.length - 1) / 2) * each, each] : [0];
  const box = { x: left - 7, y: 0, width: width - left + 7, height };
  const clipped = svg("svg", { ...box, viewBox: Object.values(box).join(" ") });
  const drawn = shown.map((series, n) => svg("g", { class: "series" }, marks(series, plot, seen[n], place(series))));
  plot.node.append(fill(clipped, drawn));
  return plot;
}

/** Download the chart and its legend as an SVG file that needs no style sheet. */
function save(chart, shown, name) {
  const [width, height] = chart.getAttribute("viewBox").split(" ").slice(2).map(Number);
  const rows = shown.length > 1 ? shown : [];
  const entry = (series, row) =>
    svg("g", { transform: `translate(0 ${height + 8 + 18 * row})` }, swatch(series), svg("text", { x: 36, y: 10 }, series.name));
  const paper = svg("rect", { x: -10, y: -10, width: "100%", height: "100%", style: { fill: "var(--card)" } });
  const viewBox = `-10 -10 ${width + 20} ${height + 28 + 18 * rows.length}`;
  const copy = svg("svg", { class: "chart", viewBox }, paper, [...chart.cloneNode(true).children], rows.map(entry));
  chart.after(copy);
  for (const node of copy.querySelectorAll("path, text, rect")) {
    const style = getComputedStyle(node);
    for (const key of ["fill", "stroke", "stroke-width", "stroke-dasharray", "opacity", "font-size", "font-family"]) {
      node.setAttribute(key, style.getPropertyValue(key));
    }
    node.removeAttribute("style");
  }
  copy.remove();
  const href = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(copy))}`;
  el("a", { href, download: `${name}.svg` }).click();
}

function show(node, figure, id) {
  figure.series.forEach((series, place) => {
    const marked = series.kind === "points" || (series.kind === "line" && series.x.length <= MOST_MARKED);
    Object.assign(series, { place, id: `${id}-${place}`, marked });
  });
  const hint = "Point at the chart for its values, and drag across it to zoom.";
  const readout = el("div", { class: "readout", "aria-live": "polite" }, hint);
  const hidden = new Set();
  const shown = () => figure.series.filter((series) => !hidden.has(series));
  let plot, pointer, band, places, zoom, pointed, dragFrom;

  function draw() {
    plot = drawing(figure, shown(), zoom ?? wholeSpan(figure), Math.max(node.clientWidth, 200), Boolean(zoom));
    [pointer, band] = [plot.mark("pointer", ""), plot.mark("dragged", "")];
    const within = (at) => !zoom || (at >= zoom[0] && at <= zoom[1]);
    places = [...new Set(shown().flatMap(({ x }) => x))].filter(within).sort((a, b) => a - b);
    reset.hidden = !zoom;
    fill(area, plot.node);
  }

  function point(index) {
    const at = places[pointed = clamp(index, 0, places.length - 1)];
    if (at == null) return;
    const where = figure.timed ? iso(at) : figure.categories[at] ?? reading(at);
    const values = shown().map(({ name, x, y }) => [name || figure.yTitle, y[x.indexOf(at)]]);
    const told = values.filter(([, value]) => value != null).map(([name, value]) => `${name}: ${reading(value)}`);
    fill(readout, [`${figure.xTitle}: ${where}`, ...told].join(" · "));
    pointer.setAttribute("d", `M${plot.x(at)} ${plot.top}V${plot.bottom}`);
  }

  const across = (event) => clamp(event.clientX - area.getBoundingClientRect().left, plot.left, plot.right);
  const valueAt = (pixel) => {
    const [low, high] = zoom ?? wholeSpan(figure);
    return low + ((pixel - plot.left) / (plot.right - plot.left)) * (high - low);
  };
  function pointermove(event) {
    const at = valueAt(across(event));
    const after = places.findLastIndex((place) => place <= at) + 1;
    const stepped = shown().every(({ kind }) => kind === "step");
    point(!stepped && places[after] - at < at - places[after - 1] ? after : after - 1);
    if (dragFrom != null) band.setAttribute("d", `M${dragFrom} ${plot.top}H${across(event)}V${plot.bottom}H${dragFrom}z`);
  }
  function pointerdown(event) {
    dragFrom = across(event);
    area.setPointerCapture(event.pointerId);
    pointermove(event);
  }
  function pointerup(event) {
    const ends = extent([dragFrom ?? across(event), across(event)]);
    dragFrom = null;
    band.setAttribute("d", "");
    if (event.type === "pointerup" && ends[1] - ends[0] > 8 && places.length > 2) zoomTo(ends.map(valueAt));
  }
  function zoomTo(span) {
    zoom = span;
    draw();
  }

  const keydown = keys({
    ArrowLeft: () => point((pointed ?? 1) - 1),
    ArrowRight: () => point((pointed ?? -1) + 1),
    Escape: () => zoomTo(null),
  });
  const events = { keydown, pointermove, pointerdown, pointerup, pointercancel: pointerup };
  const label = `${figure.yTitle} against ${figure.xTitle}`;
  const area = el("div", { class: "plot", tabindex: 0, role: "img", "aria-label": label, ...events });
  const reset = el("button", { click: () => zoomTo(null) }, "Show all");
  const download = () => {
    draw();
    save(plot.node, shown(), label);
  };
  const entry = (series) => {
    const click = (event) => {
      if (!hidden.delete(series)) hidden.add(series);
      event.currentTarget.setAttribute("aria-pressed", !hidden.has(series));
      draw();
    };
    return el("button", { "aria-pressed": "true", click }, svg("svg", { "aria-hidden": "true" }, swatch(series)), series.name);
  };
  fill(
    node,
    figure.series.length > 1 && el("div", { class: "legend" }, figure.series.map(entry)),
    area,
    el("figcaption", {}, readout, reset, el("button", { click: download }, "Save as SVG")),
  );
  draw();
  addEventListener("resize", draw);
}

const figures = JSON.parse(byId("figures").textContent);
document.querySelectorAll("figure").forEach((node, index) => show(node, figures[index], index));
