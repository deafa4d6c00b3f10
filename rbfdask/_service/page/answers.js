// The map's answers in words: a value at a place, a polygon's total, and a line's profile.

import { newFigure } from "./bokeh.js";
import { asFineAs, byId, call, digits, query, route } from "./common.js";

// A model's total answers for the map, if the map has values on this share of its area.
const SAME_AREA = 0.97;
// A smaller share of a polygon beyond the data is only its edge.
const MUCH_BEYOND = 0.05;

let profileView = null;

// An uncertainty or an end of an interval is answered as the value that it belongs to.
function quantityOf({ variable, variables }) {
  const base = variable.replace(/_(std|lower|upper)$/, "");
  return variables.includes(base) ? base : variable;
}

function ask(kind, path, { about, slice, vertices }, ...others) {
  const places = vertices.flatMap(([x, y]) => [["x", x], ["y", y]]);
  return call("GET", `${kind}/${route(path)}?${query([["variable", quantityOf(about)], ["slice", slice], ...places, ...others])}`);
}

function withError({ value, std, lower, upper }, what = "with a 95% interval") {
  const write = (number) => (std ? asFineAs(number, std) : digits(number, 7));
  const interval = lower == null || upper == null ? "" : `, ${what} from ${write(lower)} to ${write(upper)}`;
  return `${write(value)}${std == null ? "" : ` ± ${digits(std, 2)} (std)`}${interval}`;
}

function titled({ about, slice }) {
  const [name, label] = [quantityOf(about), about.slices[slice]];
  // A bare number, as of a level, needs its axis's name.
  return !label ? name : isFinite(label) ? `${name} at ${about.across} = ${label}` : `${name}, ${label}`;
}

export async function answerAt(open) {
  const { about, slice, map } = open;
  const { node, values } = await ask("values", open.path, open);
  const name = quantityOf(about);
  const [value, std, lower, upper] = ["", "_std", "_lower", "_upper"].map((end) => (about.across ? values[name + end]?.[slice] : values[name + end]));
  const place = node.map((at, axis) => asFineAs(at, map.steps[axis]).replaceAll(",", "")).join(", ");
  if (value === null) return `At ${place}, the map is blank.`;
  return `At ${place}: ${titled(open)} is ${about.classes?.find(([code]) => code === value)?.[1] ?? withError({ value, std, lower, upper }, "and 95% of new measurements should fall")}.`;
}

// Only a model knows the error of a total. A store of several has one for each column, or for each map.
async function totalOfModel(open) {
  const { model, about, slice } = open;
  const paths = about.across ? [`${model}/${about.slices[slice]}`] : [model, `${model}/${quantityOf(about)}`];
  for (const path of model ? paths : []) {
    const total = await ask("totals", path, open, ["job", open.job.id]).catch(() => null);
    if (total?.value != null) return total;
  }
  return null;
}

const lengthUnit = ({ axes }) => axes[0].match(/\((.+)\)$/)?.[1].replace("°", "m");

export async function answerOfPolygon(open) {
  const unit = lengthUnit(open.about);
  const area = ({ size }) => `${digits(size, 6)}${unit ? ` ${unit}²` : ""}`;
  const sentence = (total) => `The total of ${titled(open)} is ${withError(total)}. The area is ${area(total)}, and the mean ${digits(total.mean, 6)}.`;
  const ofCells = (total) => `${sentence(total)} That is the sum of the map's cells, without the blank ones, and its error is not known.`;
  const model = await totalOfModel(open);
  if (!model) return ofCells(await ask("totals", open.path, open));
  if (!(model.beyond_data > MUCH_BEYOND)) return sentence(model);
  // Beyond the data a map may be blank, and its cells then give another total than the model.
  const cells = await ask("totals", open.path, open).catch(() => null);
  const beyond = `${Math.round(100 * model.beyond_data)}% of that area is beyond the data, where the total rests on the model alone.`;
  if (!cells || cells.size > SAME_AREA * model.size) return `${sentence(model)} ${beyond}`;
  return `${ofCells(cells)} With the blanks, over ${area(model)}, the model gives ${withError(model)}. ${beyond}`;
}

export function closeProfile() {
  profileView?.remove();
  profileView = null;
  byId("profile").hidden = true;
}

export async function answerOfLine(open, isWanted) {
  const { distances, ...lines } = await ask("profiles", open.path, open);
  const known = lines.values.filter((value) => value !== null);
  if (!isWanted()) return "";
  closeProfile();
  if (!known.length) return "The map has no values along that line.";
  const figure = newFigure({ tools: [] });
  for (const [name, values] of Object.entries(lines)) {
    const style = name === "values" ? { line_width: 2 } : { line_alpha: 0.6, line_dash: "dashed" };
    figure.line({ x: distances, y: values.map((value) => value ?? NaN), line_color: "#3b82d6", ...style });
  }
  byId("profile").hidden = false;
  const view = await Bokeh.Plotting.show(figure, byId("profile"));
  if (isWanted()) profileView = view;
  else view.remove();
  const length = `${digits(distances.at(-1))} ${lengthUnit(open.about) ?? ""}`.trim();
  const dashes = lines.lower ? " 95% of new measurements should fall between the dashes." : "";
  return `Along a length of ${length}, ${titled(open)} runs from ${digits(Math.min(...known), 6)} to ${digits(Math.max(...known), 6)}.${dashes}`;
}
