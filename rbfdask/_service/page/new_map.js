// From a dropped file to a job: the upload, the file's columns, and the short form.

import { authorisation, byId, call, cell, element, readable, refresh, route, say } from "./common.js";

// These go with another file, and are not inputs themselves.
const SIDECAR = /\.(prj|dbf|shx|cpg|tfw|wld|msk|gpkg-wal)$/i;

let inputs = [];
let proposed = {};

// Unlike fetch, this tells how much has been sent.
function send(file, overwrite) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", `v1/files/${route(file.name)}?overwrite=${overwrite}`);
    request.setRequestHeader("Authorization", authorisation());
    request.responseType = "json";
    request.upload.onprogress = (event) => (byId("sent").value = event.loaded / (event.total || 1));
    request.onload = () => (request.status < 300 ? resolve() : reject(new Error(request.response?.detail ?? request.statusText)));
    request.onerror = () => reject(new Error(`The upload of ${file.name} broke off. Try again.`));
    request.send(file);
  });
}

async function upload(file) {
  const probe = (overwrite) => call("PUT", `files/${route(file.name)}?probe_bytes=${file.size}&overwrite=${overwrite}`);
  const isTaken = await probe(false).then(
    () => false,
    (error) => error.message.includes("already exists") || Promise.reject(error),
  );
  if (isTaken) {
    await probe(true);
    if (!confirm(`Replace ${file.name} on the service?`)) throw new Error(`${file.name} was not sent. Rename it, or map the one under Files.`);
  }
  say("reading", `Sending ${file.name}`);
  await send(file, isTaken);
}

async function take(files) {
  if (!files.length) return;
  say("map-refusal", null);
  byId("choices").hidden = true;
  Object.assign(byId("sent"), { value: 0, hidden: false });
  try {
    for (const file of files) await upload(file);
    const names = files.map((file) => file.name).filter((name) => !SIDECAR.test(name));
    refresh();
    if (names.length) await chooseInput(names);
  } catch (error) {
    say("map-refusal", error.message);
  }
  say("reading", null);
  byId("sent").hidden = true;
}

function offer(id, names, chosen, none) {
  const options = names.map((name) => element("option", { value: name, selected: name === chosen }, name));
  byId(id).replaceChildren(element("option", { value: "" }, none), ...options);
}

function columnRow(column) {
  const axis = proposed.coords.indexOf(column.name);
  const use = axis >= 0 ? ("xyz"[axis] ?? "coordinate") : proposed.values.includes(column.name) ? "value" : "";
  const range = "min" in column ? [column.min, column.max].map((end) => Number(end.toPrecision(7))).join(" to ") : column.numeric === false ? "text" : "empty";
  return element("tr", {}, cell(column.name), cell(range), cell(column.missing ? readable(column.missing) : ""), cell(use));
}

// A map goes beside its input, unless that is in a folder to which this sender may not add.
async function beside(path) {
  const probe = call("PUT", `files/${route(`${path}-map`)}?probe_bytes=0`);
  return probe.then(() => path, () => path.split("/").at(-1));
}

export async function chooseInput(paths) {
  say("map-refusal", null);
  say("reading", `Reading ${paths[0]}`);
  byId("choices").hidden = true;
  try {
    const facts = await call("GET", `info/${route(paths[0])}`);
    if (facts.kind === "model") throw new Error(`${paths[0]} is a model. Evaluate it with a job in JSON, below.`);
    inputs = paths;
    proposed = { coords: facts.coords ?? [], values: facts.values ?? [] };
    const columns = facts.columns ?? [];
    const names = columns.filter((column) => column.numeric !== false).map((column) => column.name);
    const extent = facts.kind === "table" ? `${readable(facts.rows)} rows` : "a grid";
    say("input", `${paths.join(", ")}: ${extent}${paths.length > 1 ? " in the first" : ""}${facts.crs ? `, in ${facts.crs}` : ""}`);
    say("doubt", [facts.to_fit, facts.remarks].filter(Boolean).join(" "));
    byId("columns").tBodies[0].replaceChildren(...columns.map(columnRow));
    byId("columns").hidden = byId("axes").hidden = !columns.length;
    ["x", "y", "z"].forEach((id, axis) => offer(id, names, proposed.coords[axis], "none"));
    const several = proposed.values.length > 1;
    offer("value", names, several ? null : proposed.values[0], several ? proposed.values.join(", ") : "choose");
    const suffix = proposed.coords.length === 2 || !proposed.coords.length ? "tif" : "nc";
    byId("output").value = `${(await beside(paths[0])).replace(/\.[^./]*$/, "")}-map.${suffix}`;
    byId("choices").hidden = false;
    byId("input").focus();
  } catch (error) {
    say("map-refusal", error.message);
  }
  say("reading", null);
}

// What is left as proposed is left out, so that the job is the one that the command would run.
function jobOfForm() {
  const text = (id) => byId(id).value.trim();
  const job = { kind: text("method"), inputs, output: text("output") };
  const coords = ["x", "y", "z"].map((id) => byId(id).value).filter(Boolean);
  const values = byId("value").value ? [byId("value").value] : proposed.values;
  const isChanged = JSON.stringify([coords, values]) !== JSON.stringify([proposed.coords.slice(0, 3), proposed.values]);
  if (isChanged) Object.assign(job, coords.length && { coords }, values.length && { values });
  if (text("spacing")) job.grid = { spacing: isNaN(text("spacing")) ? text("spacing") : Number(text("spacing")) };
  if (text("crs")) job.crs = text("crs");
  if (byId("with-std").checked) job.layers = ["std"];
  for (const key of ["robust", "overwrite"]) if (byId(key).checked) job[key] = true;
  return job;
}

byId("choices").onsubmit = async (event) => {
  event.preventDefault();
  try {
    location.hash = (await call("POST", "jobs", jobOfForm())).id;
    say("map-refusal", null);
    dispatchEvent(new Event("submitted"));
  } catch (error) {
    say("map-refusal", error.message);
  }
};

byId("as-json").onclick = () => {
  byId("document").value = JSON.stringify(jobOfForm(), null, 2);
  byId("document").focus();
};

byId("chooser").onchange = async (event) => {
  await take([...event.target.files]);
  event.target.value = "";
};

// A file dropped anywhere is taken, or the browser would leave the page to show it.
for (const kind of ["dragover", "dragleave", "drop"]) {
  addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    byId("drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop" && byId("drop").checkVisibility()) take([...event.dataTransfer.files]);
  });
}
