// Users' text enters the page only as text nodes, never as markup.

const POLL_MILLISECONDS = 700;
const JOBS_PER_PAGE = 15;

const byId = (id) => document.getElementById(id);
const cursors = [];
let nextCursor = null;
let pictured = null;
let latestRefresh = 0;

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function say(id, text) {
  byId(id).textContent = text ?? "";
  byId(id).hidden = !text;
}

async function call(method, path, body) {
  const headers = { Authorization: `Bearer ${sessionStorage.token}`, "Content-Type": "application/json" };
  const response = await fetch(`v1/${path}`, { method, headers, body: body && JSON.stringify(body) });
  if (response.status === 401) {
    signOut();
    throw new Error("The service does not know that token.");
  }
  if (!response.ok) throw new Error((await response.json()).detail);
  if (response.status === 204) return null;
  return response.headers.get("Content-Type") === "image/png" ? response.blob() : response.json();
}

function action(label, method, path, question) {
  async function onclick() {
    if (question && !confirm(question)) return;
    await call(method, path).catch((error) => alert(error.message));
    refresh();
  }
  return element("button", { onclick }, label);
}

// A cell is replaced only when it changes, so that polling takes no click or selection away.
function fill(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (child.tagName === "TR" && old.id === child.id) {
      old.ariaCurrent = child.ariaCurrent;
      fill(old, [...child.children]);
    } else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

const cell = (...children) => element("td", {}, ...children);
const chosenJob = () => location.hash.slice(1).replace(/\W/g, "");
const localTime = (time) => (time ? new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "medium" }) : "");

function jobRow(job) {
  const isRunning = job.state === "running";
  const bar = element("progress", job.progress === null ? {} : { value: job.progress });
  const canCancel = (isRunning || job.state === "queued") && !job.cancel_requested;
  return element(
    "tr",
    { id: `job-${job.id}`, ariaCurrent: String(job.id === chosenJob()) },
    cell(element("a", { href: `#${job.id}` }, job.job.output)),
    cell(job.job.kind),
    element("td", { className: job.state }, isRunning && job.cancel_requested ? "cancelling" : job.state),
    isRunning ? cell(job.stage ?? "", bar) : cell(job.warnings.length ? "with warnings" : ""),
    cell(localTime(job.created_at)),
    canCancel ? cell(action("Cancel", "POST", `jobs/${job.id}/cancel`)) : cell(),
  );
}

function scheduleRow(schedule) {
  const path = `schedules/${schedule.id}`;
  const wasQueued = schedule.last_outcome === "queued";
  return element(
    "tr",
    { id: `schedule-${schedule.id}` },
    cell(schedule.job.output),
    cell(`${schedule.cron} (${schedule.timezone})`),
    cell(schedule.paused ? "paused" : localTime(schedule.next_run)),
    cell(wasQueued ? element("a", { href: `#${schedule.last_job}` }, "its job") : (schedule.last_outcome ?? "")),
    cell(
      action("Run now", "POST", `${path}/run`),
      schedule.paused ? action("Resume", "POST", `${path}/resume`) : action("Pause", "POST", `${path}/pause`),
      action("Delete", "DELETE", path, "Delete this schedule? Its jobs and their outputs stay."),
    ),
  );
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(byId("convergence").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function convergencePlot(history, tol) {
  const points = history.filter((entry) => entry.residual > 0);
  if (!points.length) return [];
  const powers = [...points.map((entry) => entry.residual), tol].map(Math.log10);
  const [low, high] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers, 0))];
  const last = Math.max(points.at(-1).iteration, 1);
  const x = (iteration) => 50 + (455 * iteration) / last;
  const y = (power) => 25 + (170 * (high - power)) / (high - low);
  const across = (power, name) => shape("line", { x1: x(0), x2: x(last), y1: y(power), y2: y(power), class: name });
  const shapes = [shape("text", { x: 0, y: 12 }, "Residual by iteration; the dashes are tol")];
  for (let power = high; power >= low; power -= Math.ceil((high - low) / 8)) {
    shapes.push(across(power, ""), shape("text", { x: 42, y: y(power) + 4, "text-anchor": "end" }, `1e${power}`));
  }
  for (let iteration = 0; iteration <= last; iteration += Math.ceil(last / 10)) {
    shapes.push(shape("text", { x: x(iteration), y: 215, "text-anchor": "middle" }, iteration));
  }
  const line = points.map((entry) => `${x(entry.iteration)},${y(Math.log10(entry.residual))}`).join(" ");
  return [...shapes, across(Math.log10(tol), "tol"), shape("polyline", { points: line })];
}

async function showPicture(job) {
  const hasGrid = job.state === "succeeded" && job.job.kind !== "fit" && !job.job.at && !/\.(csv|parquet)$/i.test(job.job.output);
  const wanted = hasGrid ? job.id : null;
  if (wanted === pictured) return;
  const image = byId("picture");
  pictured = wanted;
  image.hidden = true;
  // The output may have been removed since, which is no fault of the job's.
  const blob = hasGrid && (await call("GET", `jobs/${job.id}/picture`).catch(() => null));
  if (!blob || pictured !== wanted) return;
  URL.revokeObjectURL(image.src);
  Object.assign(image, { src: URL.createObjectURL(blob), hidden: false });
}

function readable(value) {
  if (typeof value !== "number") return value;
  if (Number.isSafeInteger(value)) return value.toLocaleString();
  return Math.abs(value) < 1e-3 || Math.abs(value) > 1e6 ? value.toExponential(1) : value.toPrecision(3);
}

function showDetail(job) {
  byId("detail").hidden = !job;
  if (!job) return;
  say("title", job.job.output);
  say("error", job.error);
  const own = { id: job.id, state: job.state, stage: job.stage, attempts: job.attempts, finished: localTime(job.finished_at) };
  const facts = Object.entries({ ...own, ...job.report }).filter(([, value]) => value !== null && value !== "");
  const pair = ([name, value]) => [element("dt", {}, name.replace("_", " ")), element("dd", {}, readable(value))];
  fill(byId("facts"), facts.flatMap(pair));
  for (const kind of ["warnings", "notices"]) fill(byId(kind), job[kind].map((text) => element("li", {}, text)));
  fill(byId("convergence"), convergencePlot(job.residual_history, job.job.tol ?? 1e-6));
  const text = JSON.stringify(job.job, null, 2);
  if (byId("shown-document").textContent !== text) say("shown-document", text);
  showPicture(job);
}

async function refresh() {
  if (!sessionStorage.token) return;
  const number = ++latestRefresh;
  try {
    const cursor = cursors.length ? `&cursor=${cursors.at(-1)}` : "";
    const [about, { jobs, next }, { schedules }] = await Promise.all(
      ["service", `jobs?limit=${JOBS_PER_PAGE}${cursor}`, "schedules?limit=1000"].map((path) => call("GET", path)),
    );
    const id = chosenJob() || jobs[0]?.id;
    const job = id ? await call("GET", `jobs/${id}`).catch(() => null) : null;
    if (number !== latestRefresh || !sessionStorage.token) return;
    say("cluster", about.workers ? `${about.workers} worker${about.workers > 1 ? "s" : ""}` : "No workers: jobs wait");
    Object.assign(byId("dashboard"), { href: about.dashboard ?? "", hidden: !/^https?:/.test(about.dashboard) });
    fill(byId("jobs").tBodies[0], jobs.map(jobRow));
    fill(byId("schedules").tBodies[0], schedules.map(scheduleRow));
    nextCursor = next;
    const shown = { "no-jobs": !jobs.length, "no-schedules": !schedules.length, older: next !== null, newer: cursors.length };
    for (const [name, isShown] of Object.entries(shown)) byId(name).hidden = !isShown;
    showDetail(job);
    showSignedIn(true);
    say("trouble", null);
  } catch (error) {
    say("trouble", error instanceof TypeError ? "The service does not answer. Trying again." : error.message);
  }
}

function showSignedIn(isIn) {
  byId("sign-in").hidden = isIn;
  byId("sign-out").hidden = document.querySelector("main").hidden = !isIn;
}

function signOut() {
  sessionStorage.removeItem("token");
  showSignedIn(false);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim().replace(/[^ -~]/g, "?"); // a header is ASCII
  byId("token").value = "";
  refresh();
};

byId("submit").onsubmit = async (event) => {
  event.preventDefault();
  try {
    const [job, cron] = [JSON.parse(byId("document").value), byId("cron").value.trim()];
    if (cron) await call("POST", "schedules", { cron, timezone: byId("timezone").value, job });
    else location.hash = (await call("POST", "jobs", job)).id;
    cursors.length = 0;
    say("refusal", null);
    byId(cron ? "schedules" : "cluster").scrollIntoView({ block: "nearest" });
    refresh();
  } catch (error) {
    say("refusal", error instanceof SyntaxError ? `That is not JSON: ${error.message}` : error.message);
  }
};

byId("older").onclick = () => cursors.push(nextCursor) && refresh();
byId("newer").onclick = () => cursors.pop() && refresh();
byId("sign-out").onclick = signOut;
byId("timezone").value = Intl.DateTimeFormat().resolvedOptions().timeZone;
addEventListener("hashchange", refresh);

if (!sessionStorage.token) showSignedIn(false);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
}
