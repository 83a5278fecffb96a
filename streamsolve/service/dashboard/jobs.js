const SHOWN_COEFFICIENTS = 200;

function showJobs(jobs) {
  byId("no-jobs").hidden = jobs.length > 0;
  const create = (job) => {
    const item = byId("job").content.firstElementChild.cloneNode(true);
    const details = item.querySelector("details");
    setText(item.querySelector("strong"), [job.request.source].flat().join(", "));
    item.querySelector("button").onclick = () => cancelJob(job.id);
    details.ontoggle = () => details.open && showResult(details, job.id);
    return item;
  };
  const lastDone = jobs.findLast((job) => job.state === "done");
  renderList(byId("jobs"), jobs.toReversed(), (job) => job.id, create, (item, job) => {
    const [, state, status, rows, bar, cancel] = item.firstElementChild.children;
    const { rows_read: read, rows_left: left, stage } = job.progress;
    const details = item.querySelector("details");
    setBadge(state, job.state);
    setBadge(status, job.status ?? "");
    setText(rows, `${count(read)} rows read`);
    bar.hidden = job.state !== "running";
    if (left === null) bar.removeAttribute("value");
    else bar.value = read / (read + left || 1);
    setText(item.querySelector("p"), job.message ?? (bar.hidden ? "" : stage));
    cancel.hidden = !["queued", "running"].includes(job.state);
    // Results can be large, so only the latest is fetched unasked.
    if (details.hidden && job === lastDone) details.open = true;
    details.hidden = job.state !== "done";
  });
}

function coefficientsOf({ x, names, stderr, scale }) {
  const named = (at) => names?.[at] ?? `x${at}`;
  if (!Array.isArray(scale)) {
    return x.map((value, at) => ({ name: named(at), value, error: stderr?.[at] ?? null }));
  }
  return x.flatMap((values, at) =>
    values.map((value, side) => ({
      name: `${named(at)}, b${side}`,
      value,
      error: stderr?.[at][side] ?? null,
    })),
  );
}

async function showResult(details, id) {
  const [, list, note] = details.children;
  try {
    const { result } = await call(`v1/jobs/${id}`);
    const isPicture = !Array.isArray(result.scale) && Array.isArray(result.x[0]?.[0]);
    const all = isPicture ? [] : coefficientsOf(result);
    showCoefficients(list, all.slice(0, SHOWN_COEFFICIENTS));
    const notes = [
      isPicture && `x is a picture of ${result.x.length} × ${result.x[0].length} pixels.`,
      (isPicture || all.length > SHOWN_COEFFICIENTS) && `All of it is at v1/jobs/${id}.`,
      ...result.warnings,
    ];
    setText(note, notes.filter(Boolean).join(" "));
  } catch (error) {
    setText(note, `The result could not be fetched. ${error.message}`);
  }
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
