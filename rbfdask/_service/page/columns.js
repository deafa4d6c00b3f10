// A table's columns, and what each is taken as.

import { byId, cell, element, readable, say } from "./common.js";
import { setValue } from "./options.js";

const AXES = ["x", "y", "z"];
const ROLES = { "": "unused", x: "x", y: "y", z: "z, or time", values: "value", by: "a map for each", groups: "groups", covariates: "covariate", weights: "weights", errors: "errors" };
const SEVERAL = ["", "values", "covariates"];

const selects = () => [...byId("columns").querySelectorAll("select")];
const taken = (...roles) => roles.flatMap((role) => selects().filter((select) => select.value === role).map((select) => select.name));

// The options are the one record of what is chosen, so a new role is written into them.
function changeRole({ target }) {
  const [before, after] = [target.dataset.role ?? "", target.value];
  const holder = !SEVERAL.includes(after) && selects().find((select) => select !== target && select.value === after);
  if (holder) holder.value = before;
  for (const role of new Set([before, after].filter(Boolean))) {
    const [name, columns] = AXES.includes(role) ? ["coords", taken(...AXES)] : [role, taken(role)];
    const isList = name === "coords" || SEVERAL.includes(name);
    setValue(name, columns.length ? (isList ? columns : columns[0]) : name === "groups" ? "none" : undefined);
  }
  for (const select of selects()) select.dataset.role = select.value;
}

function columnRow(column) {
  const range = "min" in column ? [column.min, column.max].map((end) => Number(end.toPrecision(7))).join(" to ") : column.numeric === false ? "text" : "empty";
  const roles = Object.entries(ROLES).map(([value, text]) => element("option", { value }, text));
  const role = element("select", { name: column.name, ariaLabel: `${column.name} is taken as`, onchange: changeRole }, ...roles);
  return element("tr", {}, cell(column.name), cell(range), cell(column.missing ? readable(column.missing) : ""), cell(role));
}

export function showColumns(columns) {
  byId("columns").tBodies[0].replaceChildren(...columns.map(columnRow));
  byId("columns").hidden = !columns.length;
}

export function showRoles(used, job) {
  const covariates = typeof job.covariates === "string" ? job.covariates.split(",") : Array.isArray(job.covariates) ? job.covariates : Object.keys(job.covariates ?? {});
  const roles = { ...Object.fromEntries(AXES.map((axis, i) => [axis, [used.coords?.[i]]])), values: used.values ?? [], by: [used.by], groups: [used.groups], covariates, weights: [job.weights], errors: [job.errors] };
  for (const select of selects()) select.value = select.dataset.role = Object.keys(roles).find((role) => roles[role].includes(select.name)) ?? "";
}

export function sayColumns({ coords, values, by, groups, tries_groups, crs }) {
  const parts = [
    coords && values && `This maps ${values.join(", ")} over ${coords.join(", ")}${crs ? `, in ${crs}` : ""}.`,
    by && `There is a map for each ${by}.`,
    groups && `Each ${groups} gets an offset${tries_groups ? ", if that validates better" : ""}.`,
  ];
  say("used", parts.filter(Boolean).join(" "));
}
