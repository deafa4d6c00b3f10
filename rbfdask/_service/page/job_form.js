// The form of a job: a new one from files, or an earlier one to run again.

import { sayColumns, showColumns, showRoles } from "./columns.js";
import { byId, call, element, inPagesWords, onSubmit, readable, refuse, route, say } from "./common.js";
import { declared, fileOptions, has, optionsAsKeys, showOptions, takeOptions, valueOf } from "./options.js";

const OF_SURVEYS = { map: "map: chosen from the data", grid: "grid: the exact spline", fit: "fit: a model alone" };
const OF_MODELS = { evaluate: "evaluate: a grid or a table", total: "total: a table", contour: "contour: lines or a mesh" };
const ROLES = { inputs: "survey", covariates: "covariate", mask_polygon: "mask: keep what is inside", exclude_polygon: "mask: leave out what is inside", within: "shore", along: "centre line or banks" };
const SURVEY = /\.(csv|txt|xyz|tsv|dat|xlsx|parquet|la[sz])$/i;
const ERROR_LAYERS = ["std", "lower", "upper"];

// Each counts up, so that a late answer about an earlier form or its earlier options is dropped.
let latestForm = 0;
let latestCheck = 0;
// What the service said of the first file.
let facts = {};

const stem = (path) => path.replace(/\.[^./]*$/, "");
const modelBeside = (output) => `${output.replace(/\.([^./]*)$/, "-$1")}-model.zarr`;
const roles = () => [...byId("roles").querySelectorAll("select")];
const isOfModel = () => byId("kind").value in OF_MODELS;
const isMap = () => ["map", "grid"].includes(byId("kind").value);

export function closeForm() {
  latestForm++;
  byId("choices").hidden = true;
  for (const id of ["reading", "map-refusal", "used", "doubt", "question"]) say(id, null);
}

function showKind(asked) {
  showOptions(byId("kind").value, asked);
  byId("extras").hidden = !isMap();
}

function roleOf(path, role) {
  const names = [...new Set([...Object.keys(ROLES).filter((name) => name === "inputs" || has(name)), ...fileOptions()])];
  const options = names.map((value) => element("option", { value, selected: value === role }, ROLES[value] ?? value));
  return element("label", {}, path, element("select", { name: path, required: true }, element("option", { value: "" }, "what is this file?"), ...options));
}

// Nothing of an earlier form is kept. The others are files whose roles are yet to be said.
async function openForm(job, others, known) {
  await declared();
  const sources = job.inputs ?? [job.model];
  facts = known;
  byId("with-error").checked = !job.output || ERROR_LAYERS.join() === job.layers?.join();
  byId("with-model").checked = !job.output || job.model === modelBeside(job.output);
  byId("output").value = job.output ?? (await proposedOutput(sources[0]));
  byId("kind").replaceChildren(...Object.entries(job.inputs ? OF_SURVEYS : OF_MODELS).map(([value, text]) => element("option", { value, selected: value === job.kind }, text)));
  const isTicked = (id) => isMap() && byId(id).checked;
  // Replacing is asked for afresh each time.
  takeOptions({ ...job, overwrite: undefined, ...(isTicked("with-error") && { layers: undefined }), ...((isTicked("with-model") || !job.inputs) && { model: undefined }) });
  showKind();
  byId("roles").replaceChildren(...sources.map((path) => roleOf(path, "inputs")), ...others.map((path) => roleOf(path, null)));
  byId("roles").hidden = roles().length < 2;
  const extent = facts.kind === "table" ? `: ${readable(facts.rows)} rows${sources.length > 1 ? " in the first" : ""}` : facts.kind ? `: a ${facts.kind}` : "";
  say("input", `${sources.join(", ")}${extent}`);
  showColumns(facts.columns ?? []);
  showRoles(facts, job);
  byId("more").open = byId("choices").hidden = false;
  byId("input").focus();
  checkColumns();
}

// A map goes beside its input, unless that is in a folder to which this sender may not add.
async function proposedOutput(path) {
  const place = await call("PUT", `files/${route(`${path}-map`)}?probe_bytes=0`).then(() => path, () => path.split("/").at(-1));
  return `${stem(place)}-map.${facts.coords?.length === 2 || !facts.coords ? "tif" : "nc"}`;
}

async function whileReading(path, work) {
  closeForm();
  const number = latestForm;
  say("reading", `Reading ${path}`);
  const known = await call("GET", `info/${route(path)}`).catch((error) => error);
  if (number !== latestForm) return;
  say("reading", null);
  await work(known).catch((error) => refuse("map-refusal", error));
}

export function chooseInput(paths) {
  const suffix = (path) => path.slice(stem(path).length).toLowerCase();
  const first = paths.find((path) => SURVEY.test(path)) ?? paths[0];
  // A table beside a survey may be its faults. It is taken for more of the survey only if it has the same columns.
  const others = paths.filter((path) => path !== first);
  return whileReading(first, async (known) => {
    if (known instanceof Error) throw known;
    const headings = async (path) => JSON.stringify((await call("GET", `info/${route(path)}`).catch(() => ({}))).columns?.map(({ name }) => name));
    const own = JSON.stringify(known.columns?.map(({ name }) => name));
    const areAlike = await Promise.all(others.map(async (path) => own && suffix(path) === suffix(first) && (await headings(path)) === own));
    const job = known.kind === "model" ? { kind: "evaluate", model: first } : { kind: "map", inputs: [first, ...others.filter((_, i) => areAlike[i])] };
    await openForm(job, others.filter((_, i) => !areAlike[i]), known);
  });
}

export function editJob(job, question) {
  byId("new-map").scrollIntoView({ block: "nearest" });
  return whileReading(job.inputs?.[0] ?? job.model, async (known) => {
    await openForm(job, [], known instanceof Error ? {} : known);
    if (question) ask(question);
  });
}

function ask({ message, options }) {
  latestCheck++;
  say("doubt", null);
  say("question", inPagesWords(message));
  showKind(options);
  byId("question").scrollIntoView({ block: "center" });
  byId("asked").querySelector("input, select")?.focus();
}

function jobOfForm() {
  const output = byId("output").value.trim();
  const having = (role) => roles().filter((select) => select.value === role).map((select) => select.name);
  const more = {};
  for (const role of new Set(roles().map((select) => select.value).filter(has))) {
    const paths = having(role);
    if (role !== "covariates" && paths.length > 1) throw new Error(`Only one file can be ${role}. Give the others another role.`);
    more[role] = role === "covariates" ? withRasters(valueOf(role), paths) : paths[0];
  }
  if (isMap() && byId("with-error").checked && !valueOf("categories")) {
    const asked = [valueOf("layers") ?? []].flat().flatMap((text) => text.split(","));
    more.layers = [...ERROR_LAYERS.slice(0, valueOf("angles") ? 1 : 3), ...asked];
  }
  if (isMap() && byId("with-model").checked) more.model = valueOf("model") ?? modelBeside(output);
  const source = isOfModel() ? { model: having("inputs")[0] } : { inputs: having("inputs") };
  return { kind: byId("kind").value, ...source, output, ...optionsAsKeys(more) };
}

function withRasters(covariates = [], paths) {
  const pairs = paths.map((path) => [stem(path.split("/").at(-1)), path]);
  if (typeof covariates === "object" && !Array.isArray(covariates)) return { ...covariates, ...Object.fromEntries(pairs) };
  const columns = (Array.isArray(covariates) ? covariates : covariates.split(",")).filter((name) => !pairs.some(([own]) => own === name));
  return [...columns, ...pairs.map((pair) => pair.join("="))];
}

// The service opens the files as the job would, so these are the columns that it will use.
async function checkColumns() {
  const [form, check] = [latestForm, ++latestCheck];
  if (isOfModel()) return;
  try {
    const job = jobOfForm();
    const used = await call("POST", "columns", job);
    if (form !== latestForm || check !== latestCheck) return;
    if (used.coords) showRoles(used, job);
    sayColumns(used);
    const isTooFlat = used.coords?.length > 2 && /\.tiff?$/i.test(job.output);
    say("doubt", isTooFlat ? "A GeoTIFF has only x and y. End the output's name in .nc or .zarr." : facts.remarks && inPagesWords(facts.remarks));
  } catch (error) {
    if (form !== latestForm || check !== latestCheck) return;
    say("used", null);
    say("doubt", inPagesWords(error.message));
  }
}

onSubmit("choices", "map-refusal", async () => {
  try {
    location.hash = (await call("POST", "jobs", jobOfForm())).id;
  } catch (error) {
    if (error.options?.some(has)) return ask(error);
    throw error;
  }
  closeForm();
});

byId("choices").onchange = checkColumns;
byId("kind").onchange = () => showKind();
byId("discard").onclick = closeForm;
byId("as-json").onclick = () => {
  try {
    byId("document").value = JSON.stringify(jobOfForm(), null, 2);
    byId("document").focus();
  } catch (error) {
    refuse("map-refusal", error);
  }
};
