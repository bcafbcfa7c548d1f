// Tracks as the views draw them: each with its number, its trail and its heading.
// A point is [x, y, z], in the unit of the range axis.

import { byId, clamp, element, label, path, polar, rangeAxis } from "./page.js";
import { highlightedTrack } from "./track-list.js";

const TRAIL_S = 6;
const FEWEST_TRAIL_TICKS = 10; // so that a slow stream has trails too
const STILL_SHARE = 0.1; // of tracks.max_speed_mps; the heading of a slower track is mostly noise
const HEADING_FRAMES = 10; // without a range scale, the heading is the way made in this many
const [RING_PX, GHOST_PX] = [12, 8]; // from the middle to the edge
const ARROW_PX = 18;
const LETTER_PX = 9;
const SQUARE_PX = 6;
const SIDES = [[0, -1], [1, 0], [-1, 0], [0, 1]];

const minus = (a, b) => a.map((each, n) => each - b[n]);

// The points of each track by its id, oldest first. They come from the frames between polls too.
function trailsOf(ticks, pointAt) {
  const [last, trails] = [ticks.at(-1), new Map()];
  const isRecent = (tick, n) =>
    last.time_s - tick.time_s < TRAIL_S || ticks.length - n <= FEWEST_TRAIL_TICKS;
  // No line is drawn across a time in which the daemon gathered nothing.
  const isUnbroken = (tick) => tick.watched_since_s === last.watched_since_s;
  for (const tick of ticks.filter(isRecent).filter(isUnbroken)) {
    for (const [id, age_frames, ...place] of tick.trail_points) {
      // A stream that was evicted gives out its numbers again, to younger tracks.
      const isKnown = trails.get(id)?.at(-1).age_frames < age_frames;
      if (!isKnown) trails.set(id, []);
      trails.get(id).push({ age_frames, point: pointAt(...place) });
    }
  }
  return trails;
}

// A unit vector, or null for a track that stands still.
function headingOf(view, track, trail) {
  const [first, last] = [trail[0], trail.at(-1)];
  let way = [track.vx_mps ?? 0, track.vy_mps ?? 0, track.vz_mps ?? 0];
  let least = STILL_SHARE * view.max_speed_mps;
  if (track.range_m === undefined) {
    const before = trail.findLast((each) => last.age_frames - each.age_frames >= HEADING_FRAMES);
    [way, least] = [minus(last.point, (before ?? first).point), 1]; // one cell
  } else if (!view.has_azimuth) {
    // An upright row or one channel has no vx and vy, and its points all lie straight ahead.
    const [up, ahead] = polar(1, track.elevation_deg ?? 0);
    way[1] = (track.velocity_mps - up * way[2]) / ahead;
  }
  const length = Math.hypot(...way);
  return length < least ? null : way.map((each) => each / length);
}

// It starts at the ring, and is shorter if the track moves out of the view's plane.
function arrow({ at, way: [across, down], radius }) {
  const [share, turn] = [Math.hypot(across, down), (Math.atan2(down, across) * 180) / Math.PI];
  if (share < 0.3) return "";
  const transform = `translate(${at}) rotate(${turn})`;
  return path(`M${radius},0 h${share * ARROW_PX} m-6,-5 l6,5 l-6,5`, "heading", { transform });
}

// The squares of a coarse grid that a box covers, from its middle and half its width and height.
function squaresUnder(middle, halves) {
  const [columns, rows] = middle.map((each, n) => {
    const [first, end] = [-1, 1].map((sign) => Math.round((each + sign * halves[n]) / SQUARE_PX));
    return Array.from({ length: end - first }, (_, step) => first + step);
  });
  return columns.flatMap((column) => rows.map((row) => column * 1e4 + row));
}

// The name goes on the side of the ring where it covers the fewest of the squares that are `taken`.
function nameOf({ track, at: [x, y], way: [across, down], radius }, taken, width) {
  const name = track.ghost_of ? `${track.id} of ${track.ghost_of}` : `${track.id}`;
  const halves = [(LETTER_PX * name.length) / 2 + 2, LETTER_PX];
  const within = (each) => (x > 0 && x < width ? clamp(each, halves[0], width - halves[0]) : each);
  const [best] = SIDES.map(([right, below]) => {
    const middle = [within(x + right * (radius + halves[0] + 1)), y + below * (radius + LETTER_PX)];
    const squares = squaresUnder(middle, halves);
    const alongTheTrail = Math.abs(right * across + below * down);
    const covered = squares.filter((each) => taken.has(each)).length;
    return { middle, squares, cost: covered + alongTheTrail };
  }).sort((a, b) => a.cost - b.cost);
  for (const square of best.squares) taken.add(square);
  return label(best.middle, name);
}

export class Tracks {
  constructor(view, ticks) {
    const range = rangeAxis(view);
    const trails = trailsOf(ticks, (cell, azimuth_deg, elevation_deg) => {
      const [z, ground] = polar(range.of(cell), elevation_deg ?? 0);
      return [...polar(ground, azimuth_deg ?? 0), z];
    });
    const [all, showsGhosts] = [view.tracks ?? [], byId("ghosts").checked];
    this.shown = all
      .filter((track) => showsGhosts || !track.ghost_of)
      .map((track) => ({
        track,
        trail: trails.get(track.id).map(({ point }) => point),
        heading: headingOf(view, track, trails.get(track.id)),
        kind: `track ${track.ghost_of ? "ghost" : ""} ${track.missed_frames ? "coasting" : ""}`,
      }));
    const hidden = all.length - this.shown.length;
    byId("ghosts-note").textContent = showsGhosts ? "" : `${hidden} hidden`;
    byId("ghost-key").hidden = !showsGhosts;
  }

  // `pixelOf` gives the pixel of a point, in a view to scale that fills the element `frame`.
  marks(pixelOf, frame) {
    const [width, highlighted] = [frame.clientWidth, highlightedTrack()];
    const pixelsPerUnit = Math.hypot(...minus(pixelOf([0, 1, 0]), pixelOf([0, 0, 0])));
    const placed = this.shown.map((each) => {
      const point = each.trail.at(-1);
      const onward = point.map((part, n) => part + (each.heading?.[n] ?? 0) / pixelsPerUnit);
      const [at, radius] = [pixelOf(point), each.track.ghost_of ? GHOST_PX : RING_PX];
      return { ...each, at, radius, way: minus(pixelOf(onward), at) };
    });
    const taken = new Set(
      placed.flatMap(({ at, way, radius }) => [
        ...squaresUnder(at, [radius, radius]),
        ...squaresUnder(at.map((part, n) => part + way[n] * (radius + ARROW_PX / 2)), [8, 8]),
      ]),
    );
    // The first have the choice of places for their names, and are drawn on top.
    const rank = ({ track }) => (track.id === highlighted ? 0 : track.ghost_of ? 2 : 1);
    placed.sort((a, b) => rank(a) - rank(b));
    const marks = placed.map((each) => {
      const { track, trail, kind, at, radius } = each;
      const [x, y, size] = [at[0] - radius, at[1] - radius, 2 * radius];
      return element(
        "svg:g",
        { class: `${kind} ${track.id === highlighted ? "highlighted" : ""}` },
        path(`M${trail.map(pixelOf).join(" L")}`, "history"),
        element("svg:rect", { x, y, width: size, height: size, rx: track.ghost_of ? 0 : radius }),
        arrow(each),
        nameOf(each, taken, width),
      );
    });
    return marks.reverse();
  }
}
