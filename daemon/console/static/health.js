// The figures along the top, and what is wrong in words.

import { byId, element, signed } from "./page.js";

const short = (value) => (value >= 100 ? Math.round(value).toLocaleString("en") : value.toFixed(1));

function figure(id, value, text) {
  byId(id).textContent = value === null || value === undefined ? "–" : text(value);
}

export function showHealth({ view, load, dropped, missing }) {
  figure("frame-rate", view?.frames_per_s, short);
  figure("latency", view?.latency_s, (seconds) => `${short(1000 * seconds)} ms`);
  figure("load", load, (share) => `${Math.round(100 * share)}%`);
  figure(
    "drops",
    dropped,
    () => `${dropped.toLocaleString("en")}, ${missing.toLocaleString("en")}`,
  );
  figure("alarm-rate", view?.alarm_rate, (rate) => rate.toExponential(1));
  figure("pfa", view?.pfa, (rate) => rate.toExponential(1));
  const channels = (view?.channels ?? []).map(({ number, power_db, fault }) => {
    const reading = fault ?? (power_db === null ? "–" : signed(power_db, 1).replace("+", ""));
    return element(
      "li",
      { class: fault ? "faulty" : "" },
      element("small", {}, `ch ${number}`),
      reading,
    );
  });
  byId("channels").replaceChildren(...channels);
}

export function showNotices(troubles, otherwise = "") {
  const lines = troubles.length
    ? troubles.map((words) => element("p", { class: "trouble" }, words))
    : [element("p", {}, otherwise)];
  const text = lines.map((line) => line.textContent).join("");
  // A screen reader would read out every replacement.
  if (text !== byId("notices").textContent) byId("notices").replaceChildren(...lines);
}
