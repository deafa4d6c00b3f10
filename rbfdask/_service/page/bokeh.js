// Bokeh draws the map and the profile. It is given no text of users', which it might take for formulas.

import { element } from "./common.js";

let loading = null;

function script(name) {
  return new Promise((onload, reject) => {
    const onerror = () => reject(new Error("The map's viewer did not load. Reload the page."));
    document.head.append(element("script", { src: `${name}.min.js`, async: false, onload, onerror }));
  });
}

export const loadBokeh = () => (loading ??= Promise.all(["bokeh", "bokeh-widgets", "bokeh-tables", "bokeh-api"].map(script)));

export function newFigure(options) {
  const plain = { sizing_mode: "stretch_both", toolbar_location: null, context_menu: null, border_fill_color: null, background_fill_color: null };
  const figure = Bokeh.Plotting.figure({ ...plain, ...options });
  const ink = getComputedStyle(document.querySelector(".quiet")).color;
  for (const axis of [...figure.xaxes, ...figure.yaxes]) {
    axis.setv({ major_label_text_color: ink, axis_line_color: ink, major_tick_line_color: ink, minor_tick_line_color: null });
    axis.formatter.setv({ power_limit_high: 9, power_limit_low: -5 });
    axis.ticker.desired_num_ticks = innerWidth < 640 ? 3 : 6;
  }
  for (const grid of [...figure.xgrids, ...figure.ygrids]) grid.setv({ grid_line_color: ink, grid_line_alpha: 0.15 });
  return figure;
}

export const fields = (...names) => Object.fromEntries(names.map((field) => [field, { field }]));
