"use strict";

const MARGIN = { left: 52, right: 12, top: 10, bottom: 22 };

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

// Round numbers from 0 that reach at least `top`.
function ticksUpTo(top) {
  const power = 10 ** Math.floor(Math.log10(top / 4));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power * 4.001 >= top);
  return Array.from({ length: Math.ceil(top / step - 1e-9) + 1 }, (_, i) => i * step);
}

// `points` are [row, value]; `marks` are the rows at which x moved.
function drawChart(svg, points, { format, marks, top }) {
  const { width, height } = svg.getBoundingClientRect();
  points = points.filter(([, value]) => value !== null);
  if (!points.length) {
    const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    svg.replaceChildren(shape("text", middle, "Nothing to show yet"));
    return;
  }
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const highest = top ?? Math.max(...points.map(([, value]) => value));
  const ticks = ticksUpTo(highest > 1e-290 ? highest : 1);
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (row) => right - ((last - row) / (last - first || 1)) * (right - MARGIN.left);
  const y = (value) => bottom - (value / ticks.at(-1)) * (bottom - MARGIN.top);
  const rowLabel = (row, anchor) =>
    shape("text", { x: x(row), y: height - 5, "text-anchor": anchor }, row.toLocaleString("en"));

  svg.replaceChildren(
    ...ticks.flatMap((tick) => [
      shape("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(tick), y2: y(tick) }),
      shape("text", { x: MARGIN.left - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
    ]),
    ...marks
      .filter((row) => row >= first && row <= last)
      .map((row) => shape("line", { class: "mark", x1: x(row), x2: x(row), y1: 0, y2: bottom })),
    ...(first < last ? [rowLabel(first, "start")] : []),
    rowLabel(last, "end"),
    shape("polyline", {
      class: "series",
      points: points.map(([row, value]) => `${x(row)},${y(value)}`).join(" "),
    }),
    shape("circle", { class: "latest", cx: x(last), cy: y(points.at(-1)[1]), r: 3 }),
  );
}
