const SHOWN_OUTLIERS = 8;

// The chosen stream's rows, which are fetched again only when it has more.
let held = { key: "", readings: [], outliers: [], changes: [] };
let clockLead = null;

const secondsSince = (time) => (Date.now() - Date.parse(time)) / 1000 + clockLead;

async function fetchRows(stream) {
  const key = `${stream.name} ${stream.rows} ${stream.last_row_at}`;
  if (key === held.key) return held;
  const paths = ["readings", "outliers"].map((leaf) => `v1/streams/${stream.name}/${leaf}`);
  const [table, list] = await Promise.all(paths.map((path) => call(path)));
  if (!table || !list) return held;
  const { now, ...columns } = table;
  clockLead = now - Date.now() / 1000;
  const readings = columns.row.map((_, at) =>
    Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values[at]])),
  );
  return { key, readings, outliers: list.outliers, changes: stream.changes };
}

function expectation({ predicted, low, high }) {
  if (predicted === null) return "no prediction";
  if (low === null) return `expected ${number(predicted, 6)}`;
  const reach = (high - low) / 2;
  return `expected ${numberWithin(predicted, reach)} ± ${number(reach, 2)}`;
}

function showDetail(stream, rows) {
  byId("detail").hidden = !stream;
  if (!stream) return;
  byId("detail").classList.toggle("of-fleet", stream.by !== null);
  const { last_reading: last, last_row_at: came } = stream;
  const halfLife = stream.half_life ? `half-life ${count(stream.half_life)} rows` : "";
  const origin = [
    stream.parent && stream.name,
    stream.topic,
    stream.by && `by ${stream.by}`,
    stream.hold && `hold ${count(stream.hold)} s`,
  ];
  const gaps = Object.entries(stream.missing_values).sort((a, b) => b[1] - a[1]);
  const facts = {
    name: stream.device || stream.name,
    settings: [...origin, stream.method, halfLife].filter(Boolean).join(" · "),
    message: stream.message,
    "reading-title": `Last ${stream.rhs ?? "reading"}`,
    reading: last ? number(last.measured, 7) : "–",
    expected: last ? expectation(last) : "",
    age: came ? ago(secondsSince(came)) : "–",
    came: came ? moment(Date.parse(came) / 1000) : "",
    rows: count(stream.rows),
    scale: stream.scale === null ? "" : `noise level ${number(stream.scale)}`,
    "outlier-rows": count(stream.outlier_rows),
    "outlier-share": stream.rows ? `${percent(stream.outlier_rows / stream.rows)} of all` : "",
    "missing-rows": count(stream.missing_rows),
    "missing-fields": gaps.length ? `most often ${gaps[0][0]}` : "",
    "passed-over": count(stream.passed_over),
    "chart-title": `${stream.rhs ?? "b"}, measured and predicted`,
  };
  for (const [id, text] of Object.entries(facts)) setText(byId(id), text);
  byId("passed-over").closest("div").hidden = !stream.passed_over;
  setBadge(byId("status"), stream.status);
  setBadge(byId("verdict"), last && last.verdict !== "clean" ? last.verdict : "");
  setBadge(byId("silence"), isSilent(stream) ? "silent" : "");
  renderList(byId("warnings"), stream.warnings, (_, at) => at, () => element("p", "note"), setText);
  const unnamed = (at) => (stream.intercept && !at ? "intercept" : `x${at}`);
  const coefficients = Array.from({ length: stream.n + stream.intercept }, (_, at) => ({
    name: stream.names?.[at] ?? unnamed(at),
    value: stream.x?.[at] ?? null,
    error: stream.stderr?.[at] ?? null,
  }));
  showCoefficients(byId("coefficients"), coefficients);
  const series = (column) => stream.history.map((point) => [point[0], point[column]]);
  drawHistory(byId("residual-chart"), series(1), stream.changes, (it) => number(it));
  drawHistory(byId("outlier-chart"), series(2), stream.changes, percent, 1);
  if (rows === held) return;
  held = rows;
  showReadings();
  showOutliers(rows.outliers);
}

function showReadings() {
  const readings = held.readings.slice(-byId("span").value);
  const tell = (it) => {
    const verdict = it && it.verdict !== "clean" ? ` (${it.verdict})` : "";
    const what = it && `${number(it.measured, 7)}${verdict}, ${expectation(it)}`;
    setText(byId("pointed"), it ? `${moment(it.time)}: ${what}` : "");
  };
  tell(null);
  drawReadings(byId("readings-chart"), readings, held.changes, tell);
}

function showOutliers(outliers) {
  byId("no-outliers").hidden = outliers.length > 0;
  byId("outlier-table").hidden = !outliers.length;
  const latest = outliers.slice(-SHOWN_OUTLIERS).reverse();
  const create = () => element("tr", "", ...Array.from({ length: 4 }, () => element("td")));
  renderList(byId("outliers"), latest, (it) => it.row, create, (row, it) => {
    const when = moment(Date.parse(it.time) / 1000);
    const predicted = numberWithin(it.predicted, Math.abs(it.measured - it.predicted) / 10);
    row.title = rowLabel(it.row);
    const texts = [when, number(it.measured, 7), predicted, it.suspect];
    texts.forEach((text, at) => setText(row.children[at], text));
  });
}
