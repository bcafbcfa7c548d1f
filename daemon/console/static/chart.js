// A uPlot chart that fills its element. It may have a zoom, and SVG marks over it.

import { byId, clamp, colour, element, inOrder } from "./page.js";

const AXIS_PX = { x: 28, y: 44 };
const LABEL_PX = 16;
const [TOP_PX, RIGHT_PX] = [8, 14];
const WHEEL_PX_TO_DOUBLE = 300;
const LEAST_DRAG_PX = 8;
const DEEPEST_ZOOM = 1e4;

const middle = ({ low, high }) => (low + high) / 2;
const extent = ({ low, high }) => high - low;

export class Chart {
  // `before` and `after` draw under and over the series, and `marks` gives SVG elements.
  // `toScale` makes a unit as long on one axis as on the other. `onZoom` allows zooming.
  constructor(id, series, { before, after, marks, toScale, grid = true, onZoom } = {}) {
    const holder = byId(id);
    const size = () => ({ width: holder.clientWidth, height: holder.clientHeight });
    const lines = { stroke: colour("line"), width: 1 };
    const axis = (key, space) => ({
      label: () => this.limits[key].label,
      labelFont: "12px system-ui",
      labelSize: LABEL_PX,
      stroke: colour("dim"),
      grid: { ...lines, show: grid },
      ticks: { ...lines, size: 4 },
      size: AXIS_PX[key],
      space,
    });
    const scale = (key) => ({
      time: false,
      range: () => [this.limits[key].low, this.limits[key].high],
    });
    const blank = { label: "", low: 0, high: 1 };
    Object.assign(this, { size, toScale, onZoom, zoom: null, limits: { x: blank, y: blank } });
    const overlay = element("svg:svg");
    const options = {
      ...size(),
      padding: [TOP_PX, RIGHT_PX, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: scale("x"), y: scale("y") },
      axes: [axis("x", toScale ? 36 : 50), axis("y", toScale ? 36 : 26)],
      series: [{}, ...series.map((each) => ({ points: { show: false }, ...each }))],
      hooks: {
        drawAxes: [(plot) => before?.(plot)],
        draw: [(plot) => after?.(plot), () => marks && overlay.replaceChildren(...marks(this))],
      },
    };
    this.plot = new uPlot(options, [[], ...series.map(() => [])], holder);
    this.plot.over.append(overlay);
    new ResizeObserver(() => {
      this.plot.setSize(size());
      if (this.shown) this.show(...this.shown);
    }).observe(holder);
    if (!onZoom) return;
    this.reset = element("button", { class: "reset", type: "button", hidden: "" }, "Reset zoom");
    holder.append(this.reset);
    this.reset.addEventListener("click", () => this.zoomTo(null));
    this.plot.over.addEventListener("mousedown", (event) => this.#zoomByDrag(event));
    this.plot.over.addEventListener("dblclick", () => this.zoomTo(null));
    this.plot.over.addEventListener("wheel", (event) => this.#zoomByWheel(event));
  }

  // Each axis is { label, low, high }.
  show(x, y, data = [[x.low, x.high], [null, null]]) {
    this.shown = [x, y, data];
    this.limits = { x: { ...x, ...this.zoom?.x }, y: { ...y, ...this.zoom?.y } };
    if (this.toScale) this.#widenToScale();
    this.plot.setData(data);
  }

  // Converts data coordinates to the pixel coordinates of the marks.
  at(x, y) {
    return [this.plot.valToPos(x, "x"), this.plot.valToPos(y, "y")];
  }

  zoomTo(zoom) {
    this.zoom = zoom;
    this.reset.hidden = !zoom;
    this.onZoom();
  }

  #widenToScale() {
    const { width, height } = this.size();
    const room = {
      x: Math.max(width - AXIS_PX.y - LABEL_PX - RIGHT_PX, 1),
      y: Math.max(height - AXIS_PX.x - LABEL_PX - TOP_PX, 1),
    };
    const perPixel = Math.max(extent(this.limits.x) / room.x, extent(this.limits.y) / room.y);
    for (const [key, axis] of Object.entries(this.limits)) {
      const [centre, reach] = [middle(axis), (perPixel * room[key]) / 2];
      Object.assign(axis, { low: centre - reach, high: centre + reach });
    }
  }

  #pixelOf({ clientX, clientY }) {
    const { left, top, width, height } = this.plot.over.getBoundingClientRect();
    return [clamp(clientX - left, 0, width), clamp(clientY - top, 0, height)];
  }

  #zoomByDrag(press) {
    if (press.button || !this.shown) return;
    press.preventDefault(); // otherwise the drag would select text
    const [start, box] = [this.#pixelOf(press), element("div", { class: "dragged" })];
    const edges = (event) => this.#pixelOf(event).map((each, n) => inOrder(each, start[n]));
    const move = (event) => {
      const [[left, right], [top, bottom]] = edges(event);
      const sides = { left, top, width: right - left, height: bottom - top };
      for (const [side, size] of Object.entries(sides)) box.style[side] = `${size}px`;
    };
    const release = (event) => {
      removeEventListener("mousemove", move);
      box.remove();
      if (edges(event).some(([from, to]) => to - from < LEAST_DRAG_PX)) return;
      const [x, y] = edges(event).map((ends, n) => {
        const [low, high] = inOrder(...ends.map((each) => this.plot.posToVal(each, "xy"[n])));
        return { low, high };
      });
      this.#zoomWithin({ x, y });
    };
    this.plot.over.append(box);
    addEventListener("mousemove", move);
    addEventListener("mouseup", release, { once: true });
  }

  #zoomByWheel(event) {
    if (!this.shown || (event.deltaY > 0 && !this.zoom)) return; // the page scrolls instead
    event.preventDefault();
    const factor = 2 ** (event.deltaY / WHEEL_PX_TO_DOUBLE);
    const about = (key, pixel) => {
      const [fixed, { low, high }] = [this.plot.posToVal(pixel, key), this.limits[key]];
      return { low: fixed + (low - fixed) * factor, high: fixed + (high - fixed) * factor };
    };
    const [across, down] = this.#pixelOf(event);
    this.#zoomWithin({ x: about("x", across), y: about("y", down) });
  }

  #zoomWithin(zoom) {
    const depths = [zoom.x, zoom.y].map((axis, n) => extent(this.shown[n]) / extent(axis));
    if (Math.max(...depths) < DEEPEST_ZOOM) this.zoomTo(Math.max(...depths) > 1 ? zoom : null);
  }
}

export const STATISTIC_AXIS = { label: "Statistic", low: 0, high: 1.04 };
