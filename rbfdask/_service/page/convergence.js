// The solver's residual, by iteration.

import { byId } from "./common.js";

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(byId("convergence").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export function convergencePlot(history, tol) {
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
