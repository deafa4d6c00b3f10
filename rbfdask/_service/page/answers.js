// The map's answers in words: a value at a place, a polygon's total, and a line's profile.

import { newFigure } from "./bokeh.js";
import { asFineAs, byId, call, digits, query, route } from "./common.js";

let profileView = null;

// An uncertainty or an end of an interval is answered as the value that it belongs to.
function quantityOf({ variable, variables }) {
  const base = variable.replace(/_(std|lower|upper)$/, "");
  return variables.includes(base) ? base : variable;
}

function ask(kind, path, { about, slice, vertices }) {
  const places = vertices.flatMap(([x, y]) => [["x", x], ["y", y]]);
  return call("GET", `${kind}/${route(path)}?${query([["variable", quantityOf(about)], ["slice", slice], ...places])}`);
}

function withError({ value, std, lower, upper }) {
  const write = (number) => (std ? asFineAs(number, std) : digits(number, 7));
  const interval = lower == null || upper == null ? "" : `, with a 95% interval from ${write(lower)} to ${write(upper)}`;
  return `${write(value)}${std == null ? "" : ` ± ${digits(std, 2)} (std)`}${interval}`;
}

const titled = ({ about, slice }) => [quantityOf(about), about.slices[slice]].filter(Boolean).join(", ");

export async function answerAt(open) {
  const { about, slice, map } = open;
  const { node, values } = await ask("values", open.path, open);
  const name = quantityOf(about);
  const [value, std, lower, upper] = ["", "_std", "_lower", "_upper"].map((end) => (about.across ? values[name + end]?.[slice] : values[name + end]));
  const place = node.map((at, axis) => asFineAs(at, map.steps[axis]).replaceAll(",", "")).join(", ");
  if (value === null) return `At ${place}, the map is blank.`;
  return `At ${place}: ${titled(open)} is ${about.classes?.find(([code]) => code === value)?.[1] ?? withError({ value, std, lower, upper })}.`;
}

export async function answerOfPolygon(open) {
  // Only a model knows the error of a total. It answers for no layer, and for no one slice.
  const ofModel = open.model && !open.about.across ? await ask("totals", open.model, open).catch(() => null) : null;
  const total = ofModel?.value == null ? await ask("totals", open.path, open) : ofModel;
  const area = `${digits(total.size, 6)}${open.about.axes[0].endsWith("(°)") ? " m²" : ""}`;
  const beyond = total.beyond_data >= 0.005 ? ` ${Math.round(100 * total.beyond_data)}% of the polygon is beyond the data.` : "";
  const source = total === ofModel ? beyond : " That is the sum of the map's cells, without the blank ones, and its error is not known.";
  return `The total of ${titled(open)} is ${withError(total)}. The area is ${area}, and the mean ${digits(total.mean, 6)}.${source}`;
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
  const length = `${digits(distances.at(-1))}${open.about.axes[0].endsWith("(°)") ? " m" : ""}`;
  const dashes = lines.lower ? " The dashes are its 95% interval." : "";
  return `Along a length of ${length}, ${titled(open)} runs from ${digits(Math.min(...known), 6)} to ${digits(Math.max(...known), 6)}.${dashes}`;
}
