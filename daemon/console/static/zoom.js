// Zooms and pans a chart, by mouse, touch, keyboard or buttons.

import { LEAST_DRAG_PX, clamp, element, extent, inOrder, middle } from "./page.js";

const WHEEL_PX_TO_DOUBLE = 300;
const DEEPEST = 1e4;
const PAN_SHARE = 0.2; // of the view, for each press of an arrow key
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const MAGNIFICATIONS = { "+": 2, "=": 2, "-": 0.5, 0: 1 / DEEPEST };

const zooms = [];

export const forgetZooms = () => zooms.forEach((zoom) => zoom.set(null));

export class Zoom {
  box = null; // the { low, high } of x and y, while the chart is zoomed
  #fingers = new Map(); // the latest pixel of each

  constructor(chart, holder, redraw) {
    Object.assign(this, { chart, holder, redraw, over: chart.plot.over });
    const button = (text, name, key) => {
      const made = element("button", { type: "button", "aria-label": name, title: name }, text);
      made.addEventListener("click", () => this.#move(MAGNIFICATIONS[key]));
      return made;
    };
    const buttons = [["Reset", "Reset zoom", 0], ["−", "Zoom out", "-"], ["+", "Zoom in", "+"]];
    holder.append(element("div", { class: "zoom" }, ...buttons.map((each) => button(...each))));
    holder.tabIndex = 0;
    holder.addEventListener("keydown", (event) => this.#byKey(event));
    this.over.addEventListener("pointerdown", (event) => this.#press(event));
    this.over.addEventListener("pointermove", (event) => this.#byFingers(event));
    this.over.addEventListener("lostpointercapture", (end) => this.#fingers.delete(end.pointerId));
    this.over.addEventListener("dblclick", () => this.#move(MAGNIFICATIONS[0]));
    this.over.addEventListener("wheel", (event) => this.#byWheel(event));
    zooms.push(this);
  }

  set(box) {
    this.box = box;
    this.holder.classList.toggle("zoomed", Boolean(box));
  }

  // Magnifies the view, and moves the point that was at `from` to `to`. Both are shares of the
  // view's width and height, from its lower left corner.
  #move(magnification, from = [0.5, 0.5], to = from) {
    const [x, y] = [this.chart.limits.x, this.chart.limits.y].map((axis, n) => {
      const size = extent(axis) / magnification;
      const low = axis.low + from[n] * extent(axis) - to[n] * size;
      return { low, high: low + size };
    });
    this.#show({ x, y });
  }

  // The middle of the view stays over the data, and a view that holds all of it is not a zoom.
  #show(box) {
    const { whole } = this.chart;
    const depth = Math.max(extent(whole.x) / extent(box.x), extent(whole.y) / extent(box.y));
    if (depth >= DEEPEST) return;
    for (const [key, axis] of Object.entries(box)) {
      const shift = clamp(middle(axis), whole[key].low, whole[key].high) - middle(axis);
      box[key] = { low: axis.low + shift, high: axis.high + shift };
    }
    this.set(depth > 1.001 ? box : null);
    this.redraw();
  }

  #shareOf([clientX, clientY]) {
    const { left, bottom, width, height } = this.over.getBoundingClientRect();
    return [clamp((clientX - left) / width, 0, 1), clamp((bottom - clientY) / height, 0, 1)];
  }

  #byKey(event) {
    const magnification = MAGNIFICATIONS[event.key];
    const arrow = this.box ? ARROWS[event.key] : undefined; // otherwise the page scrolls
    if (!(magnification || arrow) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    this.#move(magnification ?? 1, arrow?.map((step) => 0.5 + PAN_SHARE * step), [0.5, 0.5]);
  }

  #byWheel(event) {
    if (event.deltaY > 0 && !this.box) return; // the page scrolls instead
    event.preventDefault();
    this.#move(2 ** (-event.deltaY / WHEEL_PX_TO_DOUBLE), this.#shareOf([event.x, event.y]));
  }

  #press(event) {
    if (event.button) return;
    this.over.setPointerCapture(event.pointerId); // the mark under it may be replaced at any time
    if (event.pointerType === "touch") this.#fingers.set(event.pointerId, [event.x, event.y]);
    else this.#byBox(event);
  }

  // One finger pans, and two also magnify by the change in the distance between them.
  #byFingers({ pointerId, x, y }) {
    if (!this.#fingers.has(pointerId)) return;
    const grip = () => {
      const [[x1, y1], [x2, y2] = [x1, y1]] = this.#fingers.values();
      return [this.#shareOf([(x1 + x2) / 2, (y1 + y2) / 2]), Math.hypot(x2 - x1, y2 - y1) || 1];
    };
    const [from, apartBefore] = grip();
    this.#fingers.set(pointerId, [x, y]);
    const [to, apart] = grip();
    this.#move(apart / apartBefore, from, to);
  }

  #byBox(press) {
    const start = this.#shareOf([press.x, press.y]);
    const outline = element("div", { class: "dragged" });
    const edges = ({ x, y }) => this.#shareOf([x, y]).map((each, n) => inOrder(each, start[n]));
    const move = (event) => {
      const [[left, right], [bottom, top]] = edges(event);
      const insets = [1 - top, 1 - right, bottom, left];
      outline.style.inset = insets.map((share) => `${100 * share}%`).join(" ");
    };
    const release = (event) => {
      removeEventListener("pointermove", move);
      outline.remove();
      const sides = [event.x - press.x, event.y - press.y].map(Math.abs);
      if (Math.min(...sides) < LEAST_DRAG_PX) return;
      const [x, y] = [this.chart.limits.x, this.chart.limits.y].map((axis, n) => {
        const [low, high] = edges(event)[n].map((share) => axis.low + share * extent(axis));
        return { low, high };
      });
      this.#show({ x, y });
    };
    this.over.append(outline);
    addEventListener("pointermove", move);
    addEventListener("pointerup", release, { once: true });
  }
}
