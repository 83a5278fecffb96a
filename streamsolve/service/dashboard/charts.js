const MARGIN = { right: 10, top: 10, bottom: 22 };
const LETTER_WIDTH = 6.6;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// Round numbers that reach from `low` to `high`.
function ticksOver(low, high) {
  if (!(high - low > 1e-9 * Math.abs(high) + 1e-290)) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low && low - room, high + room];
  }
  const part = high / 5 - low / 5;
  const power = 10 ** Math.floor(Math.log10(part));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power * 1.001 >= part);
  const [first, last] = [Math.floor(low / step + 1e-9), Math.ceil(high / step - 1e-9)];
  return Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
}

function showNothing(svg, text) {
  svg.replaceChildren(shape("text", { x: "50%", y: "50%", "text-anchor": "middle" }, text));
}

// Clears `svg`, draws a grid, and gives the ways from data to pixels.
function drawAxes(svg, [first, last], ticks, format, labelAt, below = 0) {
  const { width, height } = svg.getBoundingClientRect();
  const left = 10 + LETTER_WIDTH * Math.max(...ticks.map((tick) => format(tick).length));
  const [right, top, bottom] = [width - MARGIN.right, MARGIN.top, height - MARGIN.bottom - below];
  const x = (place) => right - ((last - place) / (last - first || 1)) * (right - left);
  const share = (value) => (value - ticks[0]) / (ticks.at(-1) - ticks[0]);
  const y = (value) => bottom - Math.min(Math.max(share(value), 0), 1) * (bottom - top);
  const gaps = first < last ? Math.max(Math.floor((right - left) / 180), 1) : 0;
  const labels = Array.from({ length: gaps + 1 }, (_, i) => {
    const place = last - (i * (last - first)) / (gaps || 1);
    const anchor = i === 0 ? "end" : i === gaps ? "start" : "middle";
    return shape("text", { x: x(place), y: height - 5, "text-anchor": anchor }, labelAt(place));
  });
  svg.replaceChildren(
    ...ticks.flatMap((tick) => [
      shape("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      shape("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
    ]),
    ...labels,
  );
  const upright = (className, at, y1 = top, y2 = bottom) =>
    shape("line", { class: className, x1: x(at), x2: x(at), y1, y2 });
  return { x, y, bottom, upright };
}

const rowLabel = (row) => `row ${count(Math.round(row))}`;

// `points` are [row, value]; `changes` are the rows at which x moved.
function drawHistory(svg, points, changes, format, top) {
  points = points.filter(([, value]) => value !== null);
  if (!points.length) return showNothing(svg, "Nothing to show yet");
  const span = [points[0][0], points.at(-1)[0]];
  const ticks = ticksOver(0, top ?? Math.max(...points.map(([, value]) => value)));
  const { x, y, upright } = drawAxes(svg, span, ticks, format, rowLabel);
  const path = points.map(([row, value]) => `${x(row)},${y(value)}`).join(" ");
  svg.append(
    ...changes.filter((row) => row >= span[0]).map((row) => upright("change", row)),
    shape("polyline", { class: "series", points: path }),
    shape("circle", { class: "latest", cx: x(span[1]), cy: y(points.at(-1)[1]), r: 3 }),
  );
}

// Times make an axis only if they spread the rows out: a batch without its own has one time for
// all, and a device that has just started says 1970.
function hasTimeAxis(readings) {
  const steps = readings.slice(1).map((it, at) => it.time - readings[at].time);
  const span = readings.at(-1).time - readings[0].time;
  const usual = steps.toSorted((a, b) => a - b)[Math.floor(steps.length / 2)];
  return usual > 0 && usual * steps.length > span / 20 && Math.min(...steps) > -span / 20;
}

function timeLabel(span) {
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const day = { month: "short", day: "numeric" };
  let style = span > 20 * 3600 ? { ...day, ...clock } : { ...clock, second: "2-digit" };
  if (span > 10 * 86400) style = { ...day, year: "numeric" };
  return (seconds) => new Date(1000 * seconds).toLocaleString("en", style);
}

// The stretches of neighbours for which `holds`.
function runsOf(items, holds) {
  const runs = [[]];
  for (const item of items) holds(item) ? runs.at(-1).push(item) : runs.push([]);
  return runs.filter((run) => run.length);
}

// The clean rows set the range, and an outlier widens it only so far. Others sit at its edge.
function rangeOf(readings) {
  const values = (some, key) => some.map((it) => it[key]).filter(Number.isFinite);
  const clean = readings.filter((it) => it.verdict === "clean");
  const edges = [...values(readings, "low"), ...values(readings, "high")].sort((a, b) => a - b);
  const trim = Math.ceil(edges.length / 20);
  const sure = [...values(clean, "measured"), ...edges.slice(trim, -trim)];
  const measured = values(readings, "measured");
  if (!sure.length) sure.push(...measured);
  if (!sure.length) return null;
  const [low, high] = [Math.min(...sure), Math.max(...sure)];
  const room = (high - low) / 3;
  const near = measured.filter((value) => value >= low - room && value <= high + room);
  return [Math.min(low, ...near), Math.max(high, ...near)];
}

// `onPoint` hears which reading the pointer is at, or null.
function drawReadings(svg, readings, changes, onPoint) {
  svg.onpointermove = svg.onpointerdown = svg.onpointerleave = null;
  const range = readings.length && rangeOf(readings);
  if (!range) {
    const isComplex = readings.some((it) => Array.isArray(it.measured));
    return showNothing(svg, isComplex ? "Complex readings are not drawn" : "Nothing to show yet");
  }
  const byTime = hasTimeAxis(readings);
  const place = (it) => (byTime ? it.time : it.row);
  const span = [Math.min(...readings.map(place)), Math.max(...readings.map(place))];
  const ticks = ticksOver(...range);
  const label = byTime ? timeLabel(span[1] - span[0]) : rowLabel;
  const { x, y, bottom, upright } = drawAxes(svg, span, ticks, (it) => number(it, 10), label, 12);
  const path = (run, key) => run.map((it) => `${x(place(it))},${y(it[key])}`).join(" ");
  const known = (key) => (it) => Number.isFinite(it[key]);
  const judged = (verdict) => readings.filter((it) => it.verdict === verdict);
  const radius = readings.length > svg.clientWidth / 2 ? 1.1 : 1.8;
  const dot = (className, r) => (it) => {
    const [cx, cy] = [x(place(it)), y(it.measured)];
    const beyond = (it.measured > ticks.at(-1)) - (it.measured < ticks[0]);
    if (!beyond) return shape("circle", { class: className, cx, cy, r });
    const [base, tip] = [cy + 3 * beyond, cy - 5 * beyond];
    const points = `${cx - 4},${base} ${cx + 4},${base} ${cx},${tip}`;
    return shape("polygon", { class: className, points });
  };
  const cursor = shape("g", {});
  svg.append(
    ...runsOf(readings, known("low")).map((run) => {
      const points = `${path(run, "high")} ${path(run.toReversed(), "low")}`;
      return shape("polygon", { class: "band", points });
    }),
    ...runsOf(readings, known("predicted")).map((run) =>
      shape("polyline", { class: "predicted", points: path(run, "predicted") }),
    ),
    ...readings.filter((it) => changes.includes(it.row + 1)).map((it) => upright("change", place(it))),
    ...judged("missing").map((it) => upright("missing", place(it), bottom + 6, bottom + 14)),
    ...judged("clean").filter(known("measured")).map(dot("clean", radius)),
    ...judged("outlier").filter(known("measured")).map(dot("outlier", 3.2)),
    cursor,
  );
  svg.onpointermove = svg.onpointerdown = (event) => {
    const at = event.clientX - svg.getBoundingClientRect().left;
    const apart = (it) => Math.abs(x(place(it)) - at) - 3 * (it.verdict === "outlier");
    const nearest = readings.reduce((best, it) => (apart(it) < apart(best) ? it : best));
    cursor.replaceChildren(upright("cursor", place(nearest)));
    onPoint(nearest);
  };
  svg.onpointerleave = (event) => {
    // A finger leaves at once, and what it pointed at should stay.
    if (event.pointerType !== "mouse") return;
    cursor.replaceChildren();
    onPoint(null);
  };
}
