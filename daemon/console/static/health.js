// The figures along the top.

import { byId, element, plain } from "./page.js";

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
  figure("alarm-rate", view?.alarm_rate, (rate) => (rate ? rate.toExponential(1) : "too few yet"));
  byId("alarm-name").textContent = view?.by_power
    ? "False alarms, estimated"
    : "Observed, with real targets";
  figure("pfa", view?.pfa, (rate) => rate.toExponential(1));
  const channels = (view?.channels ?? []).map(({ number, power_db, fault }) => {
    const reading = fault ?? (power_db === null ? "–" : plain(power_db, 1));
    return element(
      "li",
      { class: fault ? "faulty" : "" },
      element("small", {}, `ch ${number}`),
      reading,
    );
  });
  byId("channels").replaceChildren(...channels);
}
