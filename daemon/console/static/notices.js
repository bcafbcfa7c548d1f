// The warnings. Those that have ended, or that the user put away, stay in a list.

import { byId, element } from "./page.js";

const putAway = new Set();

function ago(age_s) {
  if (age_s < 60) return "Under a minute";
  return age_s < 7200 ? `${Math.floor(age_s / 60)} min` : `${Math.floor(age_s / 3600)} h`;
}

// Unchanged lines stay, or a screen reader would reread them and a selection would be lost.
function fill(id, lines) {
  const text = lines.map((line) => line.textContent).join("");
  if (text !== byId(id).textContent) byId(id).replaceChildren(...lines);
}

function trouble(words) {
  const button = element("button", { type: "button", "aria-label": "Put away" });
  const line = element("p", { class: "trouble" }, words, button);
  button.addEventListener("click", () => {
    putAway.add(words);
    line.remove();
  });
  return line;
}

export function showNotices(troubles, otherwise = "", earlier = null) {
  const shown = troubles.filter((words) => !putAway.has(words));
  fill("notices", shown.length ? shown.map(trouble) : [element("p", {}, otherwise)]);
  if (!earlier) return;
  for (const words of putAway) if (!troubles.includes(words)) putAway.delete(words);
  const lines = [
    ...[...putAway].map((words) => `Still so: ${words}`),
    ...earlier.map(([age_s, words]) => `${ago(age_s)} ago: ${words}`),
  ];
  byId("earlier").hidden = !lines.length;
  byId("earlier-count").textContent = `Earlier warnings (${lines.length})`;
  fill("earlier-list", lines.map((words) => element("li", {}, words)));
}
