// One job: its progress, its warnings, its map and the map's uncertainty.

import { byId, call, downloadButton, element, fill, localTime, readable, say } from "./common.js";

let pictured = null;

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

async function showPictures(job) {
  const hasGrid = job.state === "succeeded" && !["fit", "contour", "total"].includes(job.job.kind) && !job.job.at && !/\.(csv|parquet)$/i.test(job.job.output);
  const wanted = hasGrid ? job.id : null;
  if (wanted === pictured) return;
  pictured = wanted;
  const queries = { picture: "", uncertainty: job.job.layers?.includes("std") ? "?layer=std" : null };
  for (const id of Object.keys(queries)) byId(id).parentElement.hidden = true;
  for (const [id, query] of Object.entries(queries)) {
    // The output may have been removed since, which is no fault of the job's.
    const blob = hasGrid && query !== null && (await call("GET", `jobs/${job.id}/picture${query}`).catch(() => null));
    if (!blob || pictured !== wanted) return;
    URL.revokeObjectURL(byId(id).src);
    byId(id).src = URL.createObjectURL(blob);
    byId(id).parentElement.hidden = false;
  }
}

function showProgress(job) {
  const isUnderWay = job.state === "running" || job.state === "queued";
  const text = job.state === "running" ? (job.stage ?? "Starting") : job.state;
  if (byId("state").textContent !== text) say("state", text);
  byId("state").className = job.state;
  byId("progress").hidden = !isUnderWay;
  if (job.progress === null) byId("progress").removeAttribute("value");
  else byId("progress").value = job.progress;
}

export function showDetail(job) {
  byId("detail").hidden = !job;
  if (!job) return;
  say("title", job.job.output);
  say("error", job.error);
  showProgress(job);
  fill(byId("downloads"), job.outputs.filter((path) => !path.includes("://")).map((path) => downloadButton(path, `Download ${path}`)));
  const own = { id: job.id, sender: job.sender, attempts: job.attempts, finished: localTime(job.finished_at), webhook: job.webhook_outcome };
  const shown = (value) => (value && typeof value === "object" ? Object.entries(value).map(([k, v]) => `${k} ${readable(v)}`).join(", ") : readable(value));
  const facts = Object.entries({ ...own, ...job.report }).map(([name, value]) => [name, shown(value)]);
  const pair = ([name, value]) => [element("dt", {}, name.replace("_", " ")), element("dd", {}, value)];
  fill(byId("facts"), facts.filter(([, value]) => value !== null && value !== "").flatMap(pair));
  for (const kind of ["warnings", "notices"]) fill(byId(kind), job[kind].map((text) => element("li", {}, text)));
  fill(byId("convergence"), convergencePlot(job.residual_history, job.job.tol ?? 1e-6));
  const text = JSON.stringify(job.job, null, 2);
  if (byId("shown-document").textContent !== text) say("shown-document", text);
  showPictures(job);
}
