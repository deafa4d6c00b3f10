// A control for each option, made from the service's declarations.

import { byId, call, element } from "./common.js";

const COMMON = ["spacing", "crs", "by", "robust", "overwrite", "at", "regions", "minus"];

let declarations = null;
// Those of the kind of job in the form, and the values that are given, by name.
let options = [];
let given = {};

export const declared = async () => (declarations ??= await call("GET", "options"));
export const has = (name) => options.some((option) => option.name === name);
export const valueOf = (name) => given[name];
export const fileOptions = () => options.filter(({ path }) => path === "read").map(({ name }) => name);

// The service reads text as the command line does. What that cannot say is written as JSON.
function asText(value) {
  if (value === undefined || typeof value !== "object") return String(value ?? "");
  const isPlain = Array.isArray(value) && value.every((each) => each === null || typeof each === "number" || (typeof each === "string" && !/,|^[[{\s]|\s$/.test(each)));
  return isPlain ? value.join(",") : JSON.stringify(value);
}

function fromText(text) {
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : text || undefined;
  } catch {
    return text;
  }
}

export function setValue(name, value) {
  given[name] = value;
  if (has(name)) byId(`option-${name}`).value = asText(value);
}

function control({ name, help, otherwise, metavar, path, is_switch, choices, default: usual }) {
  const words = { true: "yes", false: "no" };
  const listed = (is_switch ? ["true", "false"] : choices).filter((choice) => choice !== String(usual));
  const input = listed.length
    ? element("select", {}, element("option", { value: "" }, words[usual] ?? usual ?? "default"), ...listed.map((value) => element("option", { value }, words[value] ?? value)))
    : element("input", { placeholder: asText(usual ?? undefined) || (metavar ?? ""), autocomplete: "off" });
  if (path === "read") input.setAttribute("list", "known-files");
  Object.assign(input, { id: `option-${name}`, value: asText(given[name]) });
  input.oninput = () => (given[name] = is_switch && input.value ? input.value === "true" : fromText(input.value.trim()));
  return element("label", {}, name, input, element("small", {}, otherwise ? `${help} Default: ${otherwise}.` : help));
}

// Those that were asked about come first, and then the common ones and those that have a value.
export function showOptions(kind, asked = []) {
  options = declarations[kind];
  const placeOf = ({ name }) => (asked.includes(name) ? "asked" : COMMON.includes(name) || given[name] !== undefined ? "common" : "others");
  const sorted = options.toSorted((a, b) => COMMON.includes(b.name) - COMMON.includes(a.name) || COMMON.indexOf(a.name) - COMMON.indexOf(b.name) || a.name.localeCompare(b.name));
  for (const id of ["asked", "common", "others"]) byId(id).replaceChildren(...sorted.filter((option) => placeOf(option) === id).map(control));
}

export function takeOptions(job) {
  given = { ...job, ...job.grid };
}

export function optionsAsKeys(others) {
  const job = {};
  for (const { name, under } of options) {
    const value = others[name] ?? given[name];
    if (value !== undefined) (under ? (job[under] ??= {}) : job)[name] = value;
  }
  return job;
}
