// Signing in, the lists of jobs and schedules, and keeping them current.

import { action, byId, call, cell, element, fill, keep, localTime, mayChange, me, onSubmit, ownTimeZone, say } from "./common.js";
import { showJob, showNoJob, showStored } from "./detail.js";
import { closeFolder, showFiles } from "./files.js";
import { closeForm } from "./job_form.js";
import "./uploads.js";

const POLL_MILLISECONDS = 700;
const JOBS_PER_PAGE = 15;

const cursors = [];
let nextCursor = null;
let latestRefresh = 0;

// The address ends in a job's id, or in a slash and the path of a stored map.
const chosenMap = () => (location.hash.startsWith("#/") ? new URLSearchParams(`path=${location.hash.slice(2)}`).get("path") : null);
const chosenJob = () => (chosenMap() ? "" : location.hash.slice(1).replace(/\W/g, "").slice(0, 64));

function jobRow(job) {
  const isRunning = job.state === "running";
  const bar = element("progress", job.progress ? { value: job.progress } : {});
  const canCancel = (isRunning || job.state === "queued") && !job.cancel_requested && mayChange(job.sender);
  return element(
    "tr",
    { id: `job-${job.id}`, ariaCurrent: String(job.id === chosenJob()) },
    cell(element("a", { href: `#${job.id}` }, job.job.output)),
    cell(job.sender),
    element("td", { className: job.state }, isRunning && job.cancel_requested ? "cancelling" : job.state),
    isRunning ? cell(job.stage ?? "", bar) : cell(job.warnings.length ? "with warnings" : ""),
    cell(localTime(job.created_at)),
    canCancel ? cell(action("Cancel", "POST", `jobs/${job.id}/cancel`)) : cell(),
  );
}

function scheduleRow(schedule) {
  const path = `schedules/${schedule.id}`;
  const failures = schedule.failures_in_a_row;
  const last = schedule.last_state ? [element("a", { href: `#${schedule.last_job}`, className: schedule.last_state }, schedule.last_state)] : [];
  if (failures) last.push(element("div", { className: "failed" }, `${failures} failure${failures > 1 ? "s" : ""} in a row`));
  if (schedule.last_outcome?.startsWith("skipped")) last.push(element("div", { className: "warning" }, schedule.last_outcome));
  const buttons = [
    action("Run now", "POST", `${path}/run`),
    schedule.paused ? action("Resume", "POST", `${path}/resume`) : action("Pause", "POST", `${path}/pause`),
    action("Delete", "DELETE", path, "Delete this schedule? Its jobs and their outputs stay."),
  ];
  return element(
    "tr",
    { id: `schedule-${schedule.id}` },
    cell(schedule.job.output),
    cell(`${schedule.cron} (${schedule.timezone})`),
    cell(schedule.paused ? "paused" : localTime(schedule.next_run)),
    cell(...last),
    mayChange(schedule.sender) ? cell(...buttons) : cell(),
  );
}

async function refresh() {
  if (!sessionStorage.token) return;
  const number = ++latestRefresh;
  try {
    const cursor = cursors.length ? `&cursor=${cursors.at(-1)}` : "";
    const [about, { jobs, next }, { schedules }] = await Promise.all(
      ["service", `jobs?limit=${JOBS_PER_PAGE}${cursor}`, "schedules?limit=1000"].map((path) => call("GET", path)),
    );
    const id = chosenMap() ? null : chosenJob() || jobs[0]?.id;
    const job = id ? await call("GET", `jobs/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error))) : null;
    if (number !== latestRefresh || !sessionStorage.token) return;
    Object.assign(me, { caller: about.caller, role: about.role });
    say("me", `${about.caller} (${about.role})`);
    const failing = schedules.filter((schedule) => schedule.failures_in_a_row).length;
    const alarm = failing ? `${failing} schedule${failing > 1 ? "s are" : " is"} failing: see Schedules.` : "";
    keep("failing", alarm);
    say("cluster", about.workers ? `${about.workers} worker${about.workers > 1 ? "s" : ""}` : "No workers: jobs wait");
    Object.assign(byId("dashboard"), { href: about.dashboard ?? "", hidden: !/^https?:/.test(about.dashboard) });
    fill(byId("jobs").tBodies[0], jobs.map(jobRow));
    fill(byId("schedules").tBodies[0], schedules.map(scheduleRow));
    nextCursor = next;
    const maySubmit = about.role !== "read";
    const shown = { "new-map": maySubmit, submit: maySubmit, jobs: jobs.length, schedules: schedules.length, "no-jobs": !jobs.length, "no-schedules": !schedules.length, older: next !== null, newer: cursors.length };
    for (const [name, isShown] of Object.entries(shown)) byId(name).hidden = !isShown;
    showSignedIn(true);
    if (chosenMap()) showStored(chosenMap());
    else if (job) showJob(job);
    else showNoJob(id && "The service has no job with this id. It may have been pruned: choose one under Jobs.");
    say("trouble", null);
    await showFiles();
  } catch (error) {
    say("trouble", error instanceof TypeError ? "The service does not answer. Trying again." : error.message);
  }
}

function showSignedIn(isIn) {
  byId("sign-in").hidden = isIn;
  byId("sign-out").hidden = byId("me").hidden = document.querySelector("main").hidden = !isIn;
}

function signOut() {
  sessionStorage.removeItem("token");
  for (const forget of [closeForm, closeFolder, showNoJob, resetJson]) forget();
  showSignedIn(false);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim().replace(/[^ -~]/g, "?"); // a header is ASCII
  byId("token").value = "";
  refresh();
};

function resetJson() {
  byId("submit").reset();
  byId("timezone").value = ownTimeZone;
  say("refusal", null);
}

function jobOfJson() {
  try {
    return JSON.parse(byId("document").value);
  } catch (error) {
    throw new Error(`That is not JSON: ${error.message}`);
  }
}

onSubmit("submit", "refusal", async () => {
  const [job, cron] = [jobOfJson(), byId("cron").value.trim()];
  if (cron) await call("POST", "schedules", { cron, timezone: byId("timezone").value, job });
  else location.hash = (await call("POST", "jobs", job)).id;
  byId("cron").value = "";
  cursors.length = 0;
  await refresh();
  if (cron) byId("schedules").scrollIntoView({ block: "nearest" });
});

byId("older").onclick = () => cursors.push(nextCursor) && refresh();
byId("newer").onclick = () => cursors.pop() && refresh();
byId("sign-out").onclick = signOut;
addEventListener("signout", signOut);
addEventListener("refresh", refresh);
addEventListener("hashchange", async () => {
  await refresh();
  byId("title").focus();
});

resetJson();
if (!sessionStorage.token) showSignedIn(false);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
}
