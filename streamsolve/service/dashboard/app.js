const REFRESH_MS = 1000;
const TIMEOUT_MS = 10000;

class NeedsToken extends Error {}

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
    const [list, { jobs }] = await Promise.all([call("v1/streams"), call("v1/jobs")]);
    clockLead ??= list.now - Date.now() / 1000;
    const streams = inOrderOfTrouble(list.streams);
    const chosen = (streams.find(({ name }) => `#${name}` === location.hash) ?? streams[0])?.name;
    const detail = chosen && (await call(`v1/streams/${chosen}`));
    const rows = detail && (await fetchRows(detail));
    if (mine !== latestRefresh) return;
    byId("login").hidden = true;
    byId("content").hidden = false;
    showStreams(streams, chosen);
    showDetail(detail, rows);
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
  `curl -X PUT ${location.origin}/v1/streams/plug -d '{"columns": ["amps"], "rhs": "watts"}'`,
  `curl ${location.origin}/v1/streams/plug/rows -d '{"amps": 0.52, "watts": 118}'`,
].join("\n");
if (innerWidth < 600) byId("span").value = 60;
byId("filter").oninput = showList;
byId("span").onchange = showReadings;
addEventListener("resize", showReadings);
addEventListener("hashchange", refresh);
refresh();
