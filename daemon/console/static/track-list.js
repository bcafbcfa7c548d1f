// The count of objects, and the tracks in words. Choosing one highlights it in the views.

import { byId, degrees, element, rangeAxis, say, signed } from "./page.js";

const items = new Map(); // by id; each lasts as long as its track, and so keeps the focus

export const highlightedTrack = () => Number(byId("tracks").querySelector(":checked")?.value);

export function letGoOfTrack() {
  for (const input of byId("tracks").querySelectorAll(":checked")) input.checked = false;
}

function newItem(id) {
  const input = element("input", { type: "radio", name: "track", value: id });
  const words = [element("b", {}, id), " ", element("span")];
  return element("li", { role: "none" }, element("label", {}, input, ...words));
}

function motion(view, { velocity_mps, vx_mps, vy_mps, vz_mps }, heading) {
  if (!heading) return view.scales.range_step_m ? "still" : "no heading";
  if (!view.has_azimuth) return velocity_mps ? `${signed(velocity_mps, 1)} m/s in range` : "moving";
  const course = `heading ${signed((Math.atan2(heading[0], heading[1]) * 180) / Math.PI, 0)}°`;
  if (vx_mps === undefined) return course;
  return `${Math.hypot(vx_mps, vy_mps, vz_mps ?? 0).toFixed(1)} m/s, ${course}`;
}

function describe(view, { track, heading }) {
  const range = rangeAxis(view);
  const parts = [
    `${range.text(track.fine_cell)} ${range.unit}`,
    view.has_angle && degrees(track.angle_deg),
    track.ghost_of && `ghost of ${track.ghost_of}`,
  ];
  const state = track.missed_frames ? ", coasting" : "";
  return `${parts.filter(Boolean).join(", ")}\n${motion(view, track, heading)}${state}`;
}

// `shown` is in the order of the ids.
export function showTrackList(view, shown) {
  document.body.classList.toggle("tracking", Boolean(view?.tracks));
  const count = shown.filter(({ track }) => !track.ghost_of).length;
  say(byId("count"), `${count} ${count === 1 ? "object" : "objects"}`);
  const ids = new Set(shown.map(({ track }) => track.id));
  for (const [id, item] of items) {
    if (ids.has(id)) continue;
    item.remove();
    items.delete(id);
  }
  let next = null;
  for (const each of shown.toReversed()) {
    const { id } = each.track;
    if (!items.has(id)) items.set(id, byId("tracks").insertBefore(newItem(id), next));
    next = items.get(id);
    next.className = each.kind;
    say(next.querySelector("span"), describe(view, each));
  }
}
