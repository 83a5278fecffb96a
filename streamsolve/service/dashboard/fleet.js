const SHOWN_STREAMS = 100;
const MANY_FLAGGED = 0.1;
// The worst first. A stream is counted under the first that holds for it.
const STATES = ["silent", "unreliable", "holding", "waiting", "tracking"];
const TROUBLES = STATES.slice(0, 3);

let listed = { streams: [], chosen: undefined };
let shownState = null;
const byName = new Intl.Collator("en", { numeric: true }).compare;

function isSilent({ last_row_at: came, silent_after: most }) {
  return came !== null && most !== null && secondsSince(came) > most;
}

// A fleet has no state of its own: its devices are counted.
const stateOf = (stream) => (stream.by ? "fleet" : isSilent(stream) ? "silent" : stream.status);

function rankOf(stream) {
  if (TROUBLES.includes(stream.state)) return TROUBLES.indexOf(stream.state);
  const concerns = [stream.notices.length, stream.outlier_fraction >= MANY_FLAGGED, stream.by, true];
  return TROUBLES.length + concerns.findIndex(Boolean);
}

function inOrderOfTrouble(streams) {
  for (const stream of streams) {
    stream.state = stateOf(stream);
    stream.rank = rankOf(stream);
  }
  return streams.sort((a, b) => a.rank - b.rank || byName(a.name, b.name));
}

function showStreams(streams, chosen) {
  listed = { streams, chosen };
  byId("welcome").hidden = streams.length > 0;
  byId("counts").hidden = byId("filter").hidden = !streams.length;
  showCounts();
  showList();
}

function showCounts() {
  const create = (state) => {
    const button = element("button", state, element("b"), ` ${state}`);
    button.onclick = () => {
      shownState = shownState === state ? null : state;
      showStreams(listed.streams, listed.chosen);
    };
    return button;
  };
  let troubled = 0;
  renderList(byId("counts"), STATES, (state) => state, create, (button, state) => {
    const { length } = listed.streams.filter((stream) => stream.state === state);
    setText(button.firstChild, count(length));
    button.classList.toggle("none", !length);
    button.setAttribute("aria-pressed", shownState === state);
    if (TROUBLES.includes(state)) troubled += length;
  });
  document.title = troubled ? `(${count(troubled)}) streamsolve` : "streamsolve";
}

function showList() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const matching = listed.streams.filter(({ name, device, state }) => {
    const text = `${name} ${device ?? ""} ${state}`.toLowerCase();
    return (shownState ?? state) === state && words.every((word) => text.includes(word));
  });
  const create = ({ name }) => {
    const parts = [element("strong"), element("span"), element("span", "muted")];
    const button = element("button", "", ...parts, element("span", "note"));
    button.onclick = () => (location.hash = name);
    return element("li", "", button);
  };
  const shown = matching.slice(0, SHOWN_STREAMS);
  renderList(byId("streams"), shown, (stream) => stream.name, create, (item, stream) => {
    const [title, badge, facts, concern] = item.firstChild.children;
    const age = stream.last_row_at ? `, ${ago(secondsSince(stream.last_row_at))}` : "";
    item.firstChild.setAttribute("aria-current", stream.name === listed.chosen);
    setText(title, stream.device || stream.name);
    setBadge(badge, stream.state);
    setText(facts, `${stream.parent ? `${stream.parent} · ` : ""}${count(stream.rows)} rows${age}`);
    setText(concern, concernOf(stream));
  });
  const more = matching.length - shown.length;
  const none = listed.streams.length ? "None match." : "None yet.";
  const rest = more ? `And ${count(more)} more, which the filter finds.` : "";
  setText(byId("unlisted"), shown.length ? rest : none);
}

function concernOf(stream) {
  if (!stream.by && TROUBLES.includes(stream.status)) return stream.message;
  if (stream.notices.length) return stream.notices.at(-1);
  const share = stream.outlier_fraction;
  return share >= MANY_FLAGGED ? `${percent(share)} of recent rows are flagged.` : "";
}
