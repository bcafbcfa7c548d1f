// Tracks as the views draw them: each with its number, its trail and its heading.
// A point is [x, y, z], in the unit of the range axis.

import { byId, clamp, element, label, path, polar, rangeAxis } from "./page.js";
import { highlightedTrack } from "./track-list.js";

const TRAIL_S = 6;
const FEWEST_TRAIL_TICKS = 10; // so that a slow stream has trails too
const STILL_SHARE = 0.1; // of tracks.max_speed_mps; the heading of a slower track is mostly noise
const HEADING_FRAMES = 10; // without a range scale, the heading is the way made in this many
const RING_PX = 13;
const ARROW_PX = 20;
const LETTER_PX = 8;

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
    // An upright row has no vx and vy, and its points all lie straight ahead.
    const [up, ahead] = polar(1, track.elevation_deg);
    way[1] = (track.velocity_mps - up * track.vz_mps) / ahead;
  }
  const length = Math.hypot(...way);
  return length < least ? null : way.map((each) => each / length);
}

// It starts at the ring, and is shorter if the track moves out of the view's plane.
function arrow([x, y], [across, down]) {
  const [share, turn] = [Math.hypot(across, down), (Math.atan2(down, across) * 180) / Math.PI];
  if (share < 0.3) return "";
  const transform = `translate(${x} ${y}) rotate(${turn})`;
  return path(`M${RING_PX},0 h${share * ARROW_PX} m-6,-5 l6,5 l-6,5`, "heading", { transform });
}

// It keeps clear of the arrow and the trail, and stays within the view while the ring does.
function nameOf({ id, ghost_of }, [x, y], [across, down], width) {
  const name = ghost_of ? `${id}, ghost of ${ghost_of}` : `${id}`;
  const half = (LETTER_PX * name.length) / 2;
  const within = (each) => (x > 0 && x < width ? clamp(each, half, width - half) : each);
  const beside = x + (RING_PX + 5 + half) * (x < width / 2 ? -1 : 1);
  if (Math.abs(down) > Math.abs(across) && within(beside) === beside) {
    return label([beside, y], name);
  }
  return label([within(x), y + (RING_PX + 10) * (down < -0.6 ? 1 : -1)], name);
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
    return this.shown.map(({ track, trail, heading, kind }) => {
      const point = trail.at(-1);
      const [x, y] = pixelOf(point);
      const onward = point.map((each, n) => each + (heading?.[n] ?? 0) / pixelsPerUnit);
      const way = minus(pixelOf(onward), [x, y]);
      const [size, rx] = [2 * RING_PX, track.ghost_of ? 0 : RING_PX];
      return element(
        "svg:g",
        { class: `${kind} ${track.id === highlighted ? "highlighted" : ""}` },
        path(`M${trail.map(pixelOf).join(" L")}`, "history"),
        element("svg:rect", { x: x - RING_PX, y: y - RING_PX, width: size, height: size, rx }),
        arrow([x, y], way),
        nameOf(track, [x, y], way, width),
      );
    });
  }
}
