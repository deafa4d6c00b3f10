// The controls round the map: its layers and slices, its colour bar, and the questions put to it.

import { answerAt, answerOfLine, answerOfPolygon, closeProfile } from "./answers.js";
import { loadBokeh } from "./bokeh.js";
import { asFineAs, byId, call, element, query, route, say } from "./common.js";
import { TileMap } from "./map.js";

const LAYERS = { std: "uncertainty (std)", lower: "low end of 95%", upper: "high end of 95%" };
// Reading more rows than this for their places is left until it is asked for.
const MOST_ROWS_UNASKED = 5000;

// What is open: its path, any job and model, its description, its map and what is drawn on that.
let open = null;

const trouble = (error) => say("answer", error.message);

export function closeViewer() {
  open?.map?.close();
  open = null;
  closeProfile();
  byId("viewer").hidden = true;
}

export async function openViewer(path, job, model) {
  closeViewer();
  const own = (open = { path, job, model, vertices: [], question: 0 });
  const [about] = await Promise.all([call("GET", `maps/${route(path)}`), loadBokeh()]);
  if (own !== open) return;
  const labelled = (name) => {
    const [, base, layer] = name.match(/^(.*)_(std|lower|upper)$/) ?? [];
    return element("option", { value: name }, about.variables.includes(base) ? `${base}: ${LAYERS[layer]}` : name);
  };
  byId("layer").replaceChildren(...about.variables.map(labelled));
  Object.assign(byId("slice"), { max: Math.max(about.slices.length - 1, 0), value: 0 });
  say("across", about.across);
  ["x-label", "y-label"].forEach((id, axis) => say(id, about.axes[axis]));
  byId("slicing").hidden = !about.across;
  byId("dotting").hidden = !job;
  byId("dots").checked = job?.report?.points_read <= MOST_ROWS_UNASKED && !about.across;
  byId("place").reset();
  byId("viewer").hidden = false;
  own.map = new TileMap(path, about, pick, trouble);
  showLayer(about);
  clear();
  await own.map.open();
  if (own === open) showDots();
}

function showLayer(about) {
  const [low, high] = about.range;
  open.about = about;
  say("legend-label", [about.label, about.crs].filter(Boolean).join(" · "));
  byId("ramp").style.background = `linear-gradient(to right, ${about.colours.join()})`;
  const ticks = about.classes?.map(([, name]) => name) ?? [0, 1, 2, 3, 4].map((i) => asFineAs(low + ((high - low) * i) / 4, high - low));
  if (["min", "both"].includes(about.extend)) ticks[0] = `≤ ${ticks[0]}`;
  if (["max", "both"].includes(about.extend)) ticks[4] = `≥ ${ticks[4]}`;
  byId("ticks").replaceChildren(...ticks.map((text) => element("span", {}, text)));
  byId("ticks").className = about.classes ? "classes" : "";
  showSlice();
}

function showSlice() {
  open.slice = Number(byId("slice").value);
  byId("slice-label").value = byId("slice").ariaValueText = open.about.slices[open.slice] ?? "";
  open.map.showLayer(open.about, open.slice);
}

async function showDots() {
  const own = open;
  try {
    const isOn = byId("dots").checked;
    if (isOn) own.dots ??= await call("GET", `jobs/${own.job.id}/points`);
    for (const name of ["points", "blunders"]) own.map.mark(name, (byId("dots").checked && own.dots?.[name]) || []);
  } catch (error) {
    if (own === open) trouble(error);
  }
}

function clear() {
  const mode = byId("mode").value;
  Object.assign(open, { vertices: [], isMeasured: false, question: open.question + 1 });
  for (const name of ["drawn", "outline"]) open.map.mark(name, []);
  closeProfile();
  byId("measure").hidden = byId("clear").hidden = mode === "values";
  byId("pick").textContent = mode === "values" ? "Go" : "Add";
  say("answer", mode === "values" ? "Click the map, or type a place." : "Click or type each vertex, and then press Measure.");
}

function pick(place) {
  const mode = byId("mode").value;
  if (mode === "values" || open.isMeasured) clear();
  open.vertices.push(place);
  // The earlier vertices stay in view.
  if (!open.map.sees(place)) open.map[open.vertices.length > 1 ? "widenTo" : "look"](place);
  open.map.mark("drawn", open.vertices);
  open.map.mark("outline", mode === "totals" ? [...open.vertices, open.vertices[0]] : open.vertices);
  if (mode === "values") measure();
}

async function measure() {
  const [own, number] = [open, ++open.question];
  const isWanted = () => own === open && number === own.question;
  if (!own.vertices.length) return;
  own.isMeasured = true;
  say("answer", "Measuring…");
  const answer = { values: answerAt, totals: answerOfPolygon, profiles: answerOfLine }[byId("mode").value];
  const text = await answer({ ...own, vertices: [...own.vertices] }, isWanted).catch((error) => error.message);
  if (isWanted()) say("answer", text);
}

byId("layer").onchange = async () => {
  const [own, variable] = [open, byId("layer").value];
  const about = await call("GET", `maps/${route(own.path)}?${query({ variable })}`).catch(trouble);
  if (!about || own !== open || variable !== byId("layer").value) return;
  showLayer(about);
  if (own.isMeasured) measure();
};

byId("place").onsubmit = (event) => {
  event.preventDefault();
  pick([byId("at-x").valueAsNumber, byId("at-y").valueAsNumber]);
};

byId("map").onkeydown = (event) => {
  const { map } = open;
  const moves = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, 0.2], ArrowDown: [0, -0.2] };
  const zooms = { "+": 2, "=": 2, "-": 0.5 };
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in moves) map.move(...moves[event.key]);
  else if (event.key in zooms) map.zoom(zooms[event.key]);
  else if (event.key === "Enter") pick(map.middle);
  else return;
  event.preventDefault();
};

byId("slice").oninput = showSlice;
byId("slice").onchange = () => open.isMeasured && measure();
byId("dots").onchange = showDots;
byId("mode").onchange = byId("clear").onclick = clear;
byId("measure").onclick = measure;
byId("zoom-in").onclick = () => open.map.zoom(2);
byId("zoom-out").onclick = () => open.map.zoom(0.5);
byId("zoom-all").onclick = () => open.map.fit();
