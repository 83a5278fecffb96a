// Whatever comes from the service is set as text, never as markup.

const REFRESH_MS = 1000;
const TIMEOUT_MS = 10000;
const byId = (id) => document.getElementById(id);
const count = (value) => value.toLocaleString("en");
const percent = (value) => (value === null ? "–" : `${+(100 * value).toFixed(1)}%`);

class NeedsToken extends Error {}

function number(value, digits = 3) {
  if (value === null) return "–";
  if (Array.isArray(value)) {
    const [real, imag] = value;
    return `${number(real, 4)} ${imag < 0 ? "-" : "+"} ${number(Math.abs(imag), 4)}i`;
  }
  const extreme = value !== 0 && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6);
  const rounded = +value.toPrecision(digits);
  return extreme ? rounded.toExponential() : String(rounded);
}

function element(tag, className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function setText(node, text) {
  // Setting the same text again would undo the reader's selection.
  if (node.textContent !== text) node.textContent = text;
}

function setBadge(node, word) {
  node.className = `badge ${word}`;
  setText(node, word);
}

// Nodes are kept from one refresh to the next, so that a click or the focus is never lost.
function renderList(parent, items, keyOf, create, update) {
  const old = new Map([...parent.children].map((node) => [node.dataset.key, node]));
  items.forEach((item, at) => {
    const key = String(keyOf(item, at));
    const node = old.get(key) ?? create(item, at);
    node.dataset.key = key;
    old.delete(key);
    update(node, item);
    if (parent.children[at] !== node) parent.insertBefore(node, parent.children[at] ?? null);
  });
  old.forEach((node) => node.remove());
}

async function call(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const answer = await fetch(path, { method, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (answer.status === 401) throw new NeedsToken();
  if (answer.status === 404) return null;
  const body = await answer.json();
  if (!answer.ok) throw new Error(body.detail);
  return body;
}

function showStreams(streams, chosen) {
  byId("no-streams").hidden = streams.length > 0;
  byId("welcome").hidden = streams.length > 0;
  const create = ({ name }) => {
    const parts = [element("strong", "", name), element("span"), element("span", "muted")];
    const button = element("button", "", ...parts);
    button.onclick = () => (location.hash = name);
    return element("li", "", button);
  };
  renderList(byId("streams"), streams, (stream) => stream.name, create, (item, stream) => {
    const [, badge, rows] = item.firstChild.children;
    item.firstChild.setAttribute("aria-current", stream.name === chosen);
    setBadge(badge, stream.status);
    setText(rows, `${count(stream.rows)} rows`);
  });
}

function showDetail(stream) {
  byId("detail").hidden = !stream;
  if (!stream) return;
  const halfLife = stream.half_life ? `, half-life ${count(stream.half_life)} rows` : "";
  const facts = {
    name: stream.name,
    settings: `${stream.method}, ${count(stream.n)} columns${halfLife}`,
    message: stream.message,
    rows: count(stream.rows),
    scale: number(stream.scale),
    share: percent(stream.outlier_fraction),
    change: stream.changes.length ? count(stream.changes.at(-1)) : "–",
  };
  for (const [id, text] of Object.entries(facts)) setText(byId(id), text);
  setBadge(byId("status"), stream.status);
  renderList(byId("warnings"), stream.warnings, (_, at) => at, () => element("p", "note"), setText);
  const series = (column) => stream.history.map((point) => [point[0], point[column]]);
  drawChart(byId("residual-chart"), series(1), { format: number, marks: stream.changes });
  drawChart(byId("outlier-chart"), series(2), { format: percent, marks: stream.changes, top: 1 });
  showCoefficients(stream.x ?? Array(stream.n).fill(null));
}

function showCoefficients(x) {
  const size = (value) => (Array.isArray(value) ? Math.hypot(...value) : (value ?? 0));
  const largest = Math.max(...x.map((value) => Math.abs(size(value)))) || 1;
  const create = (_, at) => {
    const track = element("span", "track", element("span", "bar"));
    const label = element("span", "muted", `x${at}`);
    return element("div", "coefficient", label, element("span", "value"), track);
  };
  renderList(byId("coefficients"), x, (_, at) => at, create, (node, value) => {
    const reach = (50 * size(value)) / largest;
    const place = { left: `${50 + Math.min(reach, 0)}%`, width: `${Math.abs(reach)}%` };
    setText(node.querySelector(".value"), number(value, 6));
    Object.assign(node.querySelector(".bar").style, place);
  });
}

function showJobs(jobs) {
  byId("no-jobs").hidden = jobs.length > 0;
  byId("job-table").hidden = !jobs.length;
  const create = (job) => {
    const cancel = element("button", "", "Cancel");
    cancel.onclick = () => cancelJob(job.id);
    const source = [job.request.source].flat().join(", ");
    const outcome = [element("progress"), element("span"), " ", element("span")];
    const cells = [[source], [element("span")], [], outcome, [cancel]];
    return element("tr", "", ...cells.map((cell) => element("td", "", ...cell)));
  };
  renderList(byId("jobs"), [...jobs].reverse(), (job) => job.id, create, (row, job) => {
    const [, state, rows, outcome, action] = row.children;
    const [bar, status, message] = outcome.children;
    const { rows_read: read, rows_left: left, stage } = job.progress;
    setBadge(state.firstChild, job.state);
    setText(rows, count(read));
    bar.hidden = job.state !== "running";
    if (left === null) bar.removeAttribute("value");
    else bar.value = read / (read + left || 1);
    setBadge(status, job.status ?? "");
    setText(message, job.message ?? (bar.hidden ? "" : stage));
    action.firstChild.hidden = !["queued", "running"].includes(job.state);
  });
}

async function cancelJob(id) {
  try {
    await call(`v1/jobs/${id}`, "DELETE");
    setText(byId("job-error"), "");
  } catch (error) {
    setText(byId("job-error"), `The job was not cancelled. ${error.message}`);
  }
  refresh();
}

function askForToken() {
  const refused = sessionStorage.getItem("token") !== null;
  sessionStorage.removeItem("token");
  setText(byId("login-error"), refused ? "That token was refused." : "");
  setBadge(byId("connection"), "");
  byId("content").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

let timer = 0;
let latestRefresh = 0;

async function refresh() {
  clearTimeout(timer);
  const mine = ++latestRefresh;
  try {
    const [{ streams }, { jobs }] = await Promise.all([call("v1/streams"), call("v1/jobs")]);
    const chosen = (streams.find(({ name }) => `#${name}` === location.hash) ?? streams[0])?.name;
    const detail = chosen && (await call(`v1/streams/${chosen}`));
    if (mine !== latestRefresh) return;
    byId("login").hidden = true;
    byId("content").hidden = false;
    showStreams(streams, chosen);
    showDetail(detail);
    showJobs(jobs);
    setBadge(byId("connection"), "live");
  } catch (error) {
    if (mine !== latestRefresh) return;
    if (error instanceof NeedsToken) return askForToken();
    setBadge(byId("connection"), "offline");
  }
  timer = setTimeout(refresh, REFRESH_MS);
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  // A header holds only ASCII, as does every token.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^ -~]/g, "?"));
  byId("token").value = "";
  refresh();
};
byId("recipe").textContent = [
  `curl -X PUT ${location.origin}/v1/streams/boiler -d '{"n": 2}'`,
  `curl ${location.origin}/v1/streams/boiler/rows -d '{"A": [[1, 20.5]], "b": [3.1]}'`,
].join("\n");
addEventListener("hashchange", refresh);
refresh();
