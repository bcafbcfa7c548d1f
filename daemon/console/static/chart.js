// A uPlot chart that fills its element. It may have a zoom, and SVG marks over it.

import { byId, colour, element, extent, middle } from "./page.js";
import { Zoom } from "./zoom.js";

const AXIS_PX = { x: 28, y: 44 };
const LABEL_PX = 16;
const [TOP_PX, RIGHT_PX] = [8, 14];

export class Chart {
  // `after` draws over the series, and `marks` gives SVG elements.
  // `toScale` makes a unit as long on one axis as on the other, and then `rim` gives the pixels
  // to leave free around the data. `onZoom` allows zooming.
  constructor(id, series, { after, marks, toScale, rim, grid = true, onZoom } = {}) {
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
    Object.assign(this, { size, toScale, rim, limits: { x: blank, y: blank } });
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
        draw: [(plot) => after?.(plot), () => marks && overlay.replaceChildren(...marks(this))],
      },
    };
    this.plot = new uPlot(options, [[], ...series.map(() => [])], holder);
    this.plot.over.append(overlay);
    new ResizeObserver(() => {
      this.plot.setSize(size());
      if (this.shown) this.show(...this.shown);
    }).observe(holder);
    this.zoom = onZoom && new Zoom(this, holder, onZoom);
  }

  // Each axis is { label, low, high }. `whole` has them without the zoom, and `limits` with it.
  show(x, y, data = [[x.low, x.high], [null, null]]) {
    this.shown = [x, y, data];
    this.whole = this.limits = this.#toScale({ x, y }, this.rim);
    const box = this.zoom?.box;
    if (box) this.limits = this.#toScale({ x: { ...x, ...box.x }, y: { ...y, ...box.y } });
    this.plot.setData(data);
  }

  // Converts data coordinates to the pixel coordinates of the marks.
  at(x, y) {
    return [this.plot.valToPos(x, "x"), this.plot.valToPos(y, "y")];
  }

  #toScale({ x, y }, rim = { x: 0, y: 0 }) {
    if (!this.toScale) return { x, y };
    const { width, height } = this.size();
    const across = Math.max(width - AXIS_PX.y - LABEL_PX - RIGHT_PX, 2 * rim.x + 1);
    const down = Math.max(height - AXIS_PX.x - LABEL_PX - TOP_PX, 2 * rim.y + 1);
    const perPixel = Math.max(extent(x) / (across - 2 * rim.x), extent(y) / (down - 2 * rim.y));
    const widened = (axis, pixels) => {
      const reach = (perPixel * pixels) / 2;
      return { ...axis, low: middle(axis) - reach, high: middle(axis) + reach };
    };
    return { x: widened(x, across), y: widened(y, down) };
  }
}

export const STATISTIC_AXIS = { label: "Statistic", low: 0, high: 1.04 };
