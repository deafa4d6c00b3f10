// The map itself: its view, and the tiles that fill that.

import { fields, newFigure } from "./bokeh.js";
import { byId, call, keep, query, route } from "./common.js";

const KEPT_TILES = 200;
const AT_ONCE = 3;
// The view ends its zooming at so many nodes across.
const FEWEST_NODES = 4;

export class TileMap {
  #tiles = new Map();
  #asked = new Set();
  #layer = null;
  #isFitted = false;

  constructor(path, about, onPick, onTrouble) {
    Object.assign(this, { path, about, onTrouble });
    this.steps = about.edges.map(([low, high], axis) => (high - low) / about.shape[axis]);
    this.ranges = about.edges.map(([start, end]) => new Bokeh.Range1d({ start, end }));
    const [pan, zoom] = [new Bokeh.PanTool(), new Bokeh.WheelZoomTool({ zoom_on_axis: false })];
    const figure = (this.figure = newFigure({ x_range: this.ranges[0], y_range: this.ranges[1], tools: [pan, zoom], active_scroll: zoom }));
    const source = (data) => new Bokeh.ColumnDataSource({ data });
    this.images = source({ image: [], x: [], y: [], dw: [], dh: [] });
    [this.points, this.blunders, this.drawn, this.outline] = [0, 1, 2, 3].map(() => source({ x: [], y: [] }));
    const xy = fields("x", "y");
    figure.image_rgba({ ...fields("image", "x", "y", "dw", "dh"), source: this.images });
    figure.scatter({ ...xy, source: this.points, size: 3.5, fill_color: "black", line_color: "white", line_width: 0.5 });
    figure.scatter({ ...xy, source: this.blunders, size: 10, marker: "triangle", fill_color: "red", line_color: "white" });
    figure.line({ ...xy, source: this.outline, line_color: "#ff3d8b", line_width: 2 });
    figure.scatter({ ...xy, source: this.drawn, size: 8, fill_color: "white", line_color: "#ff3d8b", line_width: 2 });
    // Bokeh takes any two quick clicks for a double one, however far apart they are.
    for (const kind of ["tap", "doubletap"]) figure.on_event(kind, ({ x, y }) => onPick([x, y]));
    // Bokeh's own pinch zooms further with each event, so the view is set here from the fingers' spread.
    figure.on_event("pinchstart", ({ x, y }) => (this.pinched = { at: [x, y], middle: this.middle, width: this.#width }));
    figure.on_event("pinch", ({ scale }) => {
      const { at, middle, width } = this.pinched;
      this.look(middle.map((own, axis) => at[axis] + (own - at[axis]) / scale), width / scale);
    });
    for (const range of this.ranges) range.change.connect(() => queueMicrotask(() => this.#update()));
    for (const side of ["inner_width", "inner_height"]) figure.properties[side].change.connect(() => queueMicrotask(() => this.#keepShape()));
  }

  async open() {
    this.view = await Bokeh.Plotting.show(this.figure, byId("map"));
    if (this.isClosed) this.view.remove();
  }

  close() {
    this.isClosed = true;
    this.view?.remove();
    byId("map").ariaBusy = "true";
    keep("rough", null);
  }

  get #pixels() {
    return ["inner_width", "inner_height"].map((side) => (this.figure.properties[side].is_unset ? 0 : this.figure[side]));
  }

  get middle() {
    return this.ranges.map(({ start, end }) => (start + end) / 2);
  }

  get #width() {
    return this.ranges[0].end - this.ranges[0].start;
  }

  look(middle, width = this.#width) {
    const [across, up] = this.#pixels;
    const sides = [width, (width * up) / across / this.about.aspect];
    this.ranges.forEach((range, axis) => range.setv({ start: middle[axis] - sides[axis] / 2, end: middle[axis] + sides[axis] / 2 }));
  }

  fit([[west, east], [south, north]] = this.about.edges) {
    const [across, up] = this.#pixels;
    this.look([(west + east) / 2, (south + north) / 2], 1.02 * Math.max(east - west, ((north - south) * this.about.aspect * across) / up));
  }

  zoom(factor) {
    this.look(this.middle, Math.max(this.#width / factor, FEWEST_NODES * this.steps[0]));
  }

  move(...shares) {
    this.look(this.middle.map((at, axis) => at + shares[axis] * (this.ranges[axis].end - this.ranges[axis].start)));
  }

  widenTo(place) {
    this.fit(this.ranges.map(({ start, end }, axis) => [Math.min(start, place[axis]), Math.max(end, place[axis])]));
  }

  sees(place) {
    return this.ranges.every(({ start, end }, axis) => start <= place[axis] && place[axis] <= end);
  }

  mark(name, places) {
    this[name].data = { x: places.map(([x]) => x), y: places.map(([, y]) => y) };
  }

  showLayer({ variable, colours }, slice) {
    const bytes = [[0, 0, 0, 0], ...colours.map((hex) => [...hex.match(/\w\w/g).map((pair) => parseInt(pair, 16)), 255])];
    this.#layer = { variable, slice, palette: new Uint32Array(Uint8Array.from(bytes.flat()).buffer) };
    this.#update();
  }

  #keepShape() {
    if (!this.#pixels.every((side) => side > 0)) return;
    if (this.#isFitted) return this.look(this.middle);
    this.#isFitted = true;
    this.fit();
    this.#update();
  }

  #tilesAt(level) {
    const { shape, edges, tile } = this.about;
    const { variable, slice } = this.#layer;
    const [columns, rows] = this.ranges.map(({ start, end }, axis) => {
      const number = (at) => Math.floor((at - edges[axis][0]) / this.steps[axis] / (tile << level));
      const [first, last] = [Math.max(number(start), 0), Math.min(number(end), Math.floor((shape[axis] - 1) / (tile << level)))];
      return Array.from({ length: Math.max(last - first + 1, 0) }, (_, i) => first + i);
    });
    return rows.flatMap((row) => columns.map((column) => ({ level, column, row, key: query({ variable, slice, level, column, row }) })));
  }

  #update() {
    if (this.isClosed || !this.#layer || !this.#isFitted) return;
    const nodesPerPixel = Math.max(...this.ranges.map(({ start, end }, axis) => (end - start) / this.steps[axis] / this.#pixels[axis]));
    const { top_level, sketch } = this.about;
    const top = sketch ? top_level + 1 : top_level;
    const fine = this.#tilesAt(Math.min(Math.max(Math.round(Math.log2(nodesPerPixel)), 0), top_level));
    const isWhole = fine.every(({ key }) => this.#tiles.has(key));
    // Coarser tiles stand in until the fine ones are all there. They would then show through the blanks.
    const coarser = isWhole ? [] : Array.from({ length: top - fine[0].level }, (_, i) => this.#tilesAt(top - i));
    // The service reads one tile at a time, and a sketch must not wait behind slow ones.
    const lacksSketch = sketch && coarser[0]?.some(({ key }) => !this.#tiles.has(key));
    for (const tile of [...(coarser[0] ?? []), ...(lacksSketch ? [] : fine)]) {
      if (!this.#tiles.has(tile.key) && !this.#asked.has(tile.key) && this.#asked.size < AT_ONCE) this.#fetch(tile);
    }
    const shown = [...coarser.flat(), ...fine].filter(({ key }) => this.#tiles.has(key));
    const ready = shown.map(({ key }) => this.#tiles.get(key));
    shown.forEach(({ key }, i) => this.#tiles.delete(key) && this.#tiles.set(key, ready[i]));
    for (const key of [...this.#tiles.keys()].slice(0, -Math.max(KEPT_TILES, shown.length))) this.#tiles.delete(key);
    const keys = shown.map(({ key }) => key).join();
    if (keys !== this.shownKeys) {
      this.images.data = Object.fromEntries(["image", "x", "y", "dw", "dh"].map((name) => [name, ready.filter(Boolean).map((tile) => tile[name])]));
    }
    this.shownKeys = keys;
    byId("map").ariaBusy = String(!isWhole);
    const blocks = sketch && !lacksSketch && ` The large blocks are a rough sketch, from ${sketch[0] * sketch[1]} nodes.`;
    keep("rough", sketch && !isWhole ? `Still reading.${blocks || ""}` : null);
  }

  async #fetch({ level, column, row, key }) {
    const { shape, edges, tile, top_level, sketch } = this.about;
    const { palette } = this.#layer;
    this.#asked.add(key);
    try {
      const pixels = new Uint8Array(await (await call("GET", `tiles/${route(this.path)}?${key}`)).arrayBuffer());
      const firsts = [column, row].map((number) => number * (tile << level));
      const counts = firsts.map((first, axis) => Math.min(tile << level, shape[axis] - first));
      const sides = (level > top_level ? sketch : counts.map((count) => Math.ceil(count / 2 ** level))).toReversed();
      const image = Bokeh.require("core/util/ndarray").ndarray(Uint32Array.from(pixels, (pixel) => palette[pixel]), { dtype: "uint32", shape: sides });
      const [[x, y], [dw, dh]] = [firsts.map((first, axis) => edges[axis][0] + first * this.steps[axis]), counts.map((count, axis) => count * this.steps[axis])];
      this.#tiles.set(key, { image, x, y, dw, dh });
    } catch (error) {
      if (!this.isClosed) this.onTrouble(error);
      // It is asked for again after a while, if it is still in view.
      await new Promise((resolve) => setTimeout(resolve, 5000));
    }
    this.#asked.delete(key);
    this.#update();
  }
}
