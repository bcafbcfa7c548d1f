// Polls the daemon, at the pace that the daemon sets, and hands what is new to the panels.

import { listenForChoices } from "./choice.js";
import { filtered, isStill } from "./filters.js";
import { showHealth } from "./health.js";
import { WATERFALL_S, showMap } from "./map.js";
import { showCondition, showNotices } from "./notices.js";
import { byId, element } from "./page.js";
import { showPlan } from "./plan.js";
import { showSide } from "./side.js";
import { forgetRows, showTable } from "./table.js";
import { Targets } from "./targets.js";
import { letGoOfTrack, showTrackList } from "./track-list.js";
import { Tracks } from "./tracks.js";
import { showWhy } from "./why.js";
import { forgetZooms } from "./zoom.js";

const RETRY_MS = 1000;
const PATIENCE_MS = 5000;
const SHOW_EACH_S = 2; // how long each target is explained, until the user chooses one
const LOST = { lost: "The connection to the daemon is lost." };

const streamNamed = () => new URLSearchParams(location.search).get("stream");
const differ = (a, b) => JSON.stringify(a) !== JSON.stringify(b);

let stream = streamNamed();
let state = null; // the latest answer
let ticks = []; // the daemon sends each one once
let chosen = null;
let chooseAgain_s = 0;
let paused = false;
let isLost = false;
let polls = 0; // only the answer to the latest poll is taken
let nextPoll = null;

// The numbers of ticks and targets hold within one run of the daemon, so a question names the run.
function ask(question, keys) {
  const given = Object.entries({ stream, run: state?.run, ...keys });
  const query = new URLSearchParams(given.filter(([, value]) => value != null));
  return fetch(`console/${question}?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
}

function forget() {
  [state, ticks] = [null, []];
  forgetZooms();
  forgetRows();
  showTrackList(null, []);
  letGo();
}

function take(answer) {
  const sourceOf = (each) => [each?.run, each?.stream, each?.view?.epoch];
  if (differ(sourceOf(answer), sourceOf(state))) forget();
  const fresh = answer.view?.ticks ?? [];
  const earlier = ticks.filter((tick) => tick.number < (fresh[0]?.number ?? Infinity));
  // Rows that were made on another grid would be drawn at the wrong ranges.
  ticks = differ(state?.view?.grid, answer.view?.grid) ? fresh.slice(-1) : [...earlier, ...fresh];
  ticks = ticks.filter((tick) => tick === ticks.at(-1) || answer.now_s - tick.time_s < WATERFALL_S);
  // The frame's time by the browser's clock is worked out once, so that it does not jitter.
  for (const tick of fresh) tick.date = new Date(Date.now() - 1000 * (answer.now_s - tick.time_s));
  showStreams(answer);
  state = answer;
  stream = streamNamed() ?? (answer.streams.includes(answer.stream) ? answer.stream : null);
  if (fresh.length && answer.now_s >= chooseAgain_s) {
    const best = filtered(answer.view, fresh).at(-1).targets; // the most certain comes first
    const mover = best.find(({ target }) => !isStill(target)) ?? best[0];
    if (mover) choose(mover.number, answer.now_s + SHOW_EACH_S);
  }
}

// The menu is left alone while nothing changes, since the user may have it open.
function showStreams(answer) {
  if (!differ([answer.stream, answer.streams], [state?.stream, state?.streams])) return;
  const names = [...new Set([...answer.streams, answer.stream])].filter((name) => name !== null);
  byId("stream").replaceChildren(...names.map((name) => element("option", { value: name }, name)));
  byId("stream").value = answer.stream;
}

function draw() {
  const last = ticks.at(-1);
  const isOld = isLost || state?.now_s - last?.time_s > state?.old_after_s;
  showCondition(last, paused, isOld);
  showNotices(isLost ? LOST : (state?.notices ?? {}), state?.earlier ?? []);
  showHealth((!isLost && state) || {});
  document.body.classList.toggle("empty", !last);
  document.body.classList.toggle("choosing", chooseAgain_s === Infinity);
  if (!last) return;
  const view = { ...state.view, ...state.view.layers?.[byId("layer").value] };
  const passed = filtered(view, ticks);
  const targets = new Targets(view, passed, state.now_s, chosen);
  const tracks = new Tracks(view, ticks);
  showTrackList(view, tracks.shown);
  showPlan(view, targets, tracks);
  showSide(view, targets, tracks);
  showMap(view, ticks, state.now_s, targets, isLost);
  showTable(view, passed, chosen);
}

async function explanationOf(number) {
  try {
    const reply = await ask("why", { number });
    if (reply.status === 410) return "The daemon has restarted since this frame.";
    return (await reply.json()) ?? "The daemon no longer keeps this target.";
  } catch {
    return "The daemon does not answer, so it cannot explain this target.";
  }
}

async function choose(number, until_s = Infinity) {
  const sighting = ticks.flatMap((tick) => tick.targets).find((each) => each.number === number);
  if (!sighting) return letGo("That target is too old to explain. ");
  [chosen, chooseAgain_s] = [sighting, until_s];
  draw();
  byId("why-panel").ariaBusy = true;
  const explanation = await explanationOf(number);
  if (chosen === sighting) showWhy(state.view, sighting, explanation);
}

function letGo(cause = "") {
  [chosen, chooseAgain_s] = [null, 0];
  showWhy(state?.view, null, cause);
  draw();
}

// A pause asks once more, for the latest tick in every layer, and then for nothing.
async function poll() {
  clearTimeout(nextPoll);
  const [ours, layer] = [++polls, byId("layer").value];
  const number = (ticks.at(-1)?.number ?? 0) - (paused ? 1 : 0);
  const reply = ask("state", { number, layer, pausing: paused ? "" : null });
  const answer = await reply.then((each) => each.json()).catch(() => null);
  if (ours !== polls) return;
  if (!paused) nextPoll = setTimeout(poll, answer ? 1000 * answer.pace_s : RETRY_MS);
  // A frame that is being paused is not given up for another run's.
  isLost = !answer || (paused && state !== null && answer.run !== state.run);
  if (!isLost) take(answer);
  draw();
}

function setPaused(wanted) {
  paused = wanted;
  byId("pause").textContent = paused ? "Resume" : "Pause";
  poll();
}

byId("pause").addEventListener("click", () => setPaused(!paused));
byId("stream").addEventListener("change", (event) => {
  stream = event.target.value;
  history.replaceState(null, "", `?${new URLSearchParams({ stream })}`);
  forget();
  setPaused(false);
});
byId("filters").addEventListener("change", draw);
byId("layer").addEventListener("change", draw);
byId("tracks").addEventListener("change", draw);
listenForChoices(choose, () => {
  letGoOfTrack();
  letGo();
});

forget();
poll();
