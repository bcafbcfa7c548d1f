// A uPlot chart that fills its element.

import { byId, colour } from "./page.js";

export class Chart {
  // `before` and `after` draw under and over the series.
  constructor(id, series, { before = () => {}, after = () => {} } = {}) {
    const holder = byId(id);
    const size = () => ({ width: holder.clientWidth, height: holder.clientHeight });
    const lines = { stroke: colour("line"), width: 1 };
    const axis = (key, size, space) => ({
      label: () => this.axes[key].label,
      labelFont: "12px system-ui",
      labelSize: 18,
      stroke: colour("dim"),
      grid: lines,
      ticks: { ...lines, size: 4 },
      size,
      space,
    });
    const scale = (key) => ({
      time: false,
      range: () => [this.axes[key].low, this.axes[key].high],
    });
    const blank = { label: "", low: 0, high: 1 };
    this.axes = { x: blank, y: blank };
    const options = {
      ...size(),
      padding: [10, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: scale("x"), y: scale("y") },
      axes: [axis("x", 30, 55), axis("y", 40, 30)],
      series: [{}, ...series.map((each) => ({ points: { show: false }, ...each }))],
      hooks: { drawAxes: [before], draw: [after] },
    };
    this.plot = new uPlot(options, [[], ...series.map(() => [])], holder);
    new ResizeObserver(() => this.plot.setSize(size())).observe(holder);
  }

  // Each axis is { label, low, high }.
  show(x, y, data) {
    this.axes = { x, y };
    this.plot.setData(data);
  }
}

export const STATISTIC_AXIS = { label: "Statistic", low: 0, high: 1.04 };
