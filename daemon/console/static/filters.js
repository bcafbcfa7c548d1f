// Which targets the panels draw. The daemon's output is not filtered.

import { byId } from "./page.js";

export const isStill = (target) => Math.abs(target.signed_doppler) <= 0.5;

// Returns the ticks without the hidden targets, and shows how many the latest frame has hidden.
export function filtered(view, ticks) {
  const [most, hidesStill] = [Number(byId("p-value").value), byId("still").checked];
  const isDoubtful = ({ target }) => target.p_value > most;
  const isHiddenStill = ({ target }) => hidesStill && isStill(target);
  const latest = ticks.at(-1)?.targets.filter((each) => each.latest) ?? [];
  const say = (id, isOn, test) => {
    byId(id).textContent = isOn ? `hides ${latest.filter(test).length} of ${latest.length}` : "";
  };
  say("p-value-note", most < 1, isDoubtful);
  say("still-note", hidesStill, isHiddenStill);
  byId("still").parentElement.hidden = view.grid.bins === 1;
  return ticks.map((tick) => ({
    ...tick,
    targets: tick.targets.filter((each) => !isDoubtful(each) && !isHiddenStill(each)),
  }));
}
