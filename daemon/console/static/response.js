// What the whitener keeps of an echo: a map over angle and Doppler, or a curve for one channel.

import { Chart } from "./chart.js";
import { VIRIDIS } from "./map.js";
import { byId, circle, clamp, colour, dopplerAxis, element, inOrder, plain } from "./page.js";

let shown = null;

const chart = new Chart("response", [{ stroke: colour("statistic"), width: 2 }], {
  after: (plot) => shown?.image && paint(plot),
  marks: () => (shown ? [circle(chart.at(...shown.place), 5, { class: "peak" })] : []),
});

// The image's outermost samples lie on the chart's edges.
function paint({ ctx, bbox }) {
  const { image } = shown;
  const samples = [0.5, 0.5, image.width - 1, image.height - 1];
  ctx.drawImage(image, ...samples, bbox.left, bbox.top, bbox.width, bbox.height);
}

function imageOf(rows, floor_db) {
  const canvas = element("canvas", { width: rows[0].length, height: rows.length });
  const bytes = rows.flat().flatMap((kept_db) => [...VIRIDIS.at(1 - kept_db / floor_db), 255]);
  const pixels = new ImageData(new Uint8ClampedArray(bytes), canvas.width);
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

// `angles` is the horizontal axis, and is null for one channel.
export function showResponse(view, target, { signed_bins, kept_db }, angles) {
  const doppler = dopplerAxis(view);
  const [speeds, speed] = [signed_bins.map(doppler.of), doppler.of(target.signed_doppler)];
  const [low, high] = inOrder(speeds[0], speeds.at(-1));
  const rising = (values) => (speeds[0] === low ? values : [...values].reverse());
  const along = { label: doppler.heading, low, high };
  const floor_db = clamp(10 * Math.floor(Math.min(...kept_db.flat()) / 10), -80, -20);
  byId("response-bar").hidden = !angles;
  if (angles) {
    const image = imageOf([...rising(kept_db)].reverse(), floor_db);
    const ticks = [0, floor_db / 2, floor_db].map((each) => element("span", {}, plain(each, 0)));
    byId("response-ticks").replaceChildren(...ticks);
    shown = { image, place: [target.angle_deg, speed] };
    return chart.show(angles, along);
  }
  const misses = speeds.map((each) => Math.abs(each - speed));
  shown = { place: [speed, kept_db[misses.indexOf(Math.min(...misses))][0]] };
  const kept = { label: "Power kept (dB)", low: floor_db, high: 3 };
  chart.show(along, kept, [rising(speeds), rising(kept_db.flat())]);
}
