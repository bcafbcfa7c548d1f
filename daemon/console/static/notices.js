// Whether the page is live, and the warnings. Those that ended or were put away stay in a list.

import { byId, element, say } from "./page.js";

const lines = new Map(); // one for each current warning, by its key; hidden if it was put away

function ago(age_s) {
  if (age_s < 60) return "Under a minute";
  return age_s < 7200 ? `${Math.floor(age_s / 60)} min` : `${Math.floor(age_s / 3600)} h`;
}

function newLine() {
  const button = element("button", { type: "button", class: "close", "aria-label": "Put away" });
  const line = element("p", { class: "trouble" }, element("span"), button);
  button.addEventListener("click", () => (line.hidden = true));
  return byId("notices").appendChild(line);
}

export function showCondition(tick, isPaused, isOld) {
  const time = tick?.date.toLocaleTimeString("en-GB");
  let words = isOld ? `Old frame, from ${time}` : "Live";
  if (isPaused) words = `Paused${tick ? ` at ${time}` : ""}`;
  else if (!tick) words = "Waiting for a frame";
  say(byId("condition"), words);
  byId("condition").className = words === "Live" ? "live" : "";
  document.body.classList.toggle("old", isOld && !isPaused);
}

export function showNotices(current, earlier) {
  for (const [key, line] of lines) {
    if (key in current) continue;
    line.remove();
    lines.delete(key);
  }
  for (const [key, words] of Object.entries(current)) {
    if (!lines.has(key)) lines.set(key, newLine());
    say(lines.get(key).firstChild, words);
  }
  const putAway = [...lines.values()].filter((line) => line.hidden);
  const listed = [
    ...putAway.map((line) => `Still so: ${line.textContent}`),
    ...earlier.map(([age_s, words]) => `${ago(age_s)} ago: ${words}`),
  ];
  byId("earlier").hidden = !listed.length;
  say(byId("earlier-count"), `Earlier warnings (${listed.length})`);
  if (listed.join("") === byId("earlier-list").textContent) return;
  byId("earlier-list").replaceChildren(...listed.map((words) => element("li", {}, words)));
}
