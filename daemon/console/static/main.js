// Polls the daemon, at the pace that the daemon sets, and hands what is new to the panels.

import { filtered, isStill } from "./filters.js";
import { showHealth } from "./health.js";
import { WATERFALL_S, showMap } from "./map.js";
import { showNotices } from "./notices.js";
import { byId, element, bestFirst } from "./page.js";
import { showPlan } from "./plan.js";
import { showSide } from "./side.js";
import { showTable } from "./table.js";
import { Targets } from "./targets.js";
import { showWhy } from "./why.js";

const PAUSED_MS = 200;
const RETRY_MS = 1000;
const PATIENCE_MS = 5000;
const SHOW_EACH_S = 2; // how long each target is explained, until the user chooses one

const streamNamed = () => new URLSearchParams(location.search).get("stream");

let stream = streamNamed();
let state = null; // the latest answer
let ticks = []; // the daemon sends each one once
let chosen = null;
let chooseAgain_s = 0;
let paused = false;

async function ask(question, keys) {
  const query = new URLSearchParams(stream === null ? keys : { stream, ...keys });
  const reply = await fetch(`console/${question}?${query}`, {
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  return reply.json();
}

function forget() {
  [state, ticks, chosen, chooseAgain_s] = [null, [], null, 0];
  showWhy();
}

function take(answer) {
  const runOf = (each) => JSON.stringify([each?.stream, each?.view?.run]);
  if (runOf(answer) !== runOf(state)) forget();
  const [before, after] = [state, answer].map((each) => JSON.stringify(each?.view?.grid));
  const fresh = (answer.view?.ticks ?? []).map((tick) => ({ ...tick, layer: answer.view.layer }));
  // Rows that were made on another grid would be drawn at the wrong ranges.
  ticks = before === after ? [...ticks, ...fresh] : fresh.slice(-1);
  ticks = ticks.filter((tick) => tick === ticks.at(-1) || answer.now_s - tick.time_s < WATERFALL_S);
  state = answer;
  stream = streamNamed() ?? (answer.streams.includes(answer.stream) ? answer.stream : null);

  const menu = byId("stream");
  if (
    JSON.stringify([...menu.options].map((each) => each.value)) !== JSON.stringify(answer.streams)
  ) {
    menu.replaceChildren(...answer.streams.map((name) => element("option", { value: name }, name)));
  }
  if (document.activeElement !== menu) menu.value = answer.stream;
  showNotices(answer.notices, answer.view ? "Live" : "Waiting for the next frame", answer.earlier);
  showHealth(answer);
  draw();
  if (fresh.length && answer.now_s >= chooseAgain_s) {
    const best = bestFirst(filtered(answer.view, fresh).at(-1).targets);
    const mover = best.find(({ target }) => !isStill(target));
    choose((mover ?? best[0])?.number, answer.now_s + SHOW_EACH_S);
  }
}

function draw() {
  document.querySelector("main").classList.toggle("empty", !state?.view);
  if (!state?.view) return;
  const { view, now_s } = state;
  const passed = filtered(view, ticks);
  const targets = new Targets(view, passed, now_s, chosen);
  showPlan(view, targets);
  showSide(view, targets);
  showMap(view, ticks, now_s, targets);
  showTable(view, passed, chosen);
}

async function choose(number, until_s = Infinity) {
  if (!number) return;
  chooseAgain_s = until_s;
  const sighting = ticks.flatMap((tick) => tick.targets).find((each) => each.number === number);
  const wanted = (chosen = sighting ?? chosen);
  draw();
  const curve = sighting && (await ask("why", { number }).catch(() => null));
  if (state && chosen === wanted) showWhy(state.view, wanted, curve);
}

async function poll() {
  const asked = stream;
  let answer = null;
  if (!paused) {
    // A daemon that has restarted numbers its ticks from 1 again, so a failure starts afresh.
    const number = state ? (ticks.at(-1)?.number ?? 0) : 0;
    answer = await ask("state", { number, layer: byId("layer").value }).catch(() => null);
    if (!answer) {
      state = null;
      showNotices(["The connection to the daemon is lost. Trying again."]);
    }
  }
  setTimeout(poll, answer ? 1000 * answer.pace_s : paused ? PAUSED_MS : RETRY_MS);
  if (answer && !paused && asked === stream) take(answer);
}

function chooseFrom(event) {
  if (event.type === "pointerdown" || event.key === "Enter") {
    choose(Number(event.target.closest("[data-number]")?.dataset.number));
  }
}

function setPaused(wanted) {
  paused = wanted;
  byId("pause").textContent = paused ? "Resume" : "Pause";
  if (paused) showNotices(["Paused. The daemon goes on detecting."]);
}

byId("pause").addEventListener("click", () => setPaused(!paused));
byId("stream").addEventListener("change", (event) => {
  stream = event.target.value;
  history.replaceState(null, "", `?${new URLSearchParams({ stream })}`);
  setPaused(false);
});
// The marks are replaced too often for a click, which needs one element from press to release.
document.querySelector("main").addEventListener("pointerdown", chooseFrom);
byId("targets").addEventListener("keydown", chooseFrom);
byId("filters").addEventListener("change", draw);
byId("layer").addEventListener("change", () => setPaused(false));

forget();
draw();
poll();
