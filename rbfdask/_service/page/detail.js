// One job: its progress, its error, its map, and what can be done with it. Or else one stored map.

import { action, byId, call, digits, downloadButton, element, fill, inPagesWords, keep, localTime, mayChange, me, onSubmit, ownTimeZone, readable, refresh, say } from "./common.js";
import { convergencePlot } from "./convergence.js";
import { editJob } from "./job_form.js";
import { declared } from "./options.js";
import { closeViewer, openViewer } from "./viewer.js";

// The job on show, and a text that changes whenever its map must be opened afresh.
let current = null;
let mapped = null;

async function showMap(path, job, why = null) {
  const model = job?.job.model in (job?.changed_outputs ?? {}) ? null : job?.job.model;
  const wanted = JSON.stringify([path, job?.id, why, model]);
  if (wanted === mapped) return;
  mapped = wanted;
  closeViewer();
  byId("picture").parentElement.hidden = true;
  say("no-map", why);
  if (!path) return;
  try {
    await openViewer(path, job, model);
  } catch (error) {
    // A curve, or a grid in an object store, still has a picture.
    const blob = job && (await call("GET", `jobs/${job.id}/picture`).catch(() => null));
    if (mapped !== wanted) return;
    if (!blob) return say("no-map", `There is no map to show. ${error.message}`);
    URL.revokeObjectURL(byId("picture").src);
    byId("picture").src = URL.createObjectURL(blob);
    byId("picture").parentElement.hidden = false;
  }
}

function showMapOf(job) {
  const { kind, at, output } = job.job;
  const change = job.changed_outputs[output];
  if (change) return showMap(null, job, `${output} has been ${change} since this job wrote it. The figures here are those of the job's own output.`);
  const hasGrid = job.state === "succeeded" && ["map", "grid", "evaluate"].includes(kind) && !at && !/\.(csv|parquet)$/i.test(output);
  return showMap(hasGrid ? output : null, job);
}

function showProgress(job) {
  const isUnderWay = job.state === "running" || job.state === "queued";
  keep("state", job.state === "running" ? (job.stage ?? "Starting") : job.state);
  byId("state").className = job.state;
  byId("progress").hidden = !isUnderWay;
  // Until a stage's first part is done, nothing tells how long it will take.
  if (job.progress) byId("progress").value = job.progress;
  else byId("progress").removeAttribute("value");
}

function showVerdict({ report, job }) {
  const errors = [report?.validated_error ?? []].flat(9).filter((error) => error !== null);
  const names = errors.length > 1 && job.values?.length === errors.length ? job.values : null;
  const of = job.categories ? "in the classes' probabilities" : names ? "in their units" : errors.length > 1 ? "for the value columns in turn" : "in the values' unit";
  const sizes = errors.map((error, i) => `${digits(error, 2)}${names ? ` for ${names[i]},` : ""}`).join(names ? " " : ", ");
  const measured = `The typical error is ${sizes} ${of} (rms, at data that were held out).`;
  keep("verdict", errors.length ? measured : report && job.kind === "grid" ? "Its error was not measured. A job of the kind map measures it." : null);
  const blunders = report?.outliers ? ` Blunders left out: ${readable(report.outliers)}.` : "";
  keep("chosen", `${report?.choice ? `Chosen: ${report.choice}.` : ""}${blunders}`.trim());
}

function showActions(job) {
  const isUnderWay = job.state === "running" || job.state === "queued";
  const isQuestion = job.state === "failed" && job.error_options.length;
  const onclick = () => editJob(current.job, isQuestion && { message: current.error, options: current.error_options });
  const again = element("button", { onclick }, isQuestion ? "Answer, and run again" : "Run again with changes");
  const cancel = Object.assign(action("Cancel", "POST", `jobs/${job.id}/cancel`), { name: job.id });
  fill(byId("actions"), [...(isUnderWay && mayChange(job.sender) && !job.cancel_requested ? [cancel] : []), ...(me.role === "read" ? [] : [again])]);
}

function showAccount(job) {
  const own = { id: job.id, sender: job.sender, attempts: job.attempts, finished: localTime(job.finished_at), webhook: job.webhook_outcome };
  const shown = (value) => (value && typeof value === "object" ? Object.entries(value).map(([k, v]) => `${k} ${readable(v)}`).join(", ") : readable(value));
  const { offsets, ...report } = job.report ?? {};
  const facts = Object.entries({ ...own, ...report, groups: offsets?.length ?? null }).map(([name, value]) => [name, shown(value)]);
  const pair = ([name, value]) => [element("dt", {}, name.replace("_", " ")), element("dd", {}, value)];
  fill(byId("facts"), facts.filter(([, value]) => value !== null && value !== "").flatMap(pair));
  fill(byId("convergence"), convergencePlot(job.residual_history, job.job.tol ?? 1e-6));
  keep("shown-document", JSON.stringify(job.job, null, 2));
}

function showFrame(title, job, downloads, error) {
  if (job?.id !== current?.id) resetSchedule();
  current = job;
  byId("detail").hidden = !title;
  keep("title", title);
  keep("error", error && inPagesWords(error));
  fill(byId("downloads"), downloads.map((path) => downloadButton(path, `Download ${path}`)));
  for (const kind of ["warnings", "notices"]) fill(byId(kind), (job?.[kind] ?? []).map((text) => element("li", {}, inPagesWords(text))));
  byId("account").hidden = byId("actions").hidden = !job;
  byId("repeating").hidden = !job || me.role === "read";
  if (!job) for (const id of ["state", "progress", "verdict", "chosen"]) byId(id).hidden = true;
}

export function showJob(job) {
  showFrame(job.job.output, job, job.outputs.filter((path) => !path.includes("://") && !(path in job.changed_outputs)), job.error);
  for (const show of [showProgress, showVerdict, showActions, showAccount, showMapOf]) show(job);
}

export function showStored(path) {
  showFrame(path, null, [path], null);
  showMap(path, null);
}

export function showNoJob(why) {
  showFrame(why && "No such job", null, [], why);
  showMap(null, null);
}

function resetSchedule() {
  byId("repeat").reset();
  byId("repeat-timezone").value = ownTimeZone;
  byId("repeating").open = false;
  say("repeat-refusal", null);
}

onSubmit("repeat", "repeat-refusal", async () => {
  const job = { ...current.job, overwrite: byId("repeat-output").value === "replace" };
  const written = ["output", ...(await declared())[job.kind].filter(({ path }) => path === "written").map(({ name }) => name)];
  for (const name of written) if (job[name] && !job.overwrite) job[name] = job[name].replace(/(\.[^./]+)?$/, "-{date}$1");
  await call("POST", "schedules", { cron: byId("repeat-cron").value.trim(), timezone: byId("repeat-timezone").value.trim(), job });
  resetSchedule();
  refresh();
  byId("schedules").parentElement.scrollIntoView({ block: "nearest" });
});
