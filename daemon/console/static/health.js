// The figures along the top.

import { byId, clamp, element, plain, say } from "./page.js";

const MOST_FIGURES = 32; // more channels than this are drawn as bars
const BAR_SPAN_DB = 30;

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
  showChannels(view?.channels ?? []);
}

function showChannels(channels) {
  const asBars = channels.length > MOST_FIGURES;
  const levels_db = channels.map((each) => each.power_db).filter((each) => each !== null);
  const [lowest, highest] = [Math.min(...levels_db), Math.max(...levels_db)];
  const items = channels.map(({ number, power_db, fault }) => {
    const reading = fault ?? (power_db === null ? "–" : plain(power_db, 1));
    const item = element("li", { class: fault ? "faulty" : "" });
    if (asBars) {
      const share = fault ? 1 : 1 + ((power_db ?? -Infinity) - highest) / BAR_SPAN_DB;
      item.title = `ch ${number}: ${reading}`;
      item.style.height = `${100 * clamp(share, 0.05, 1)}%`;
    } else {
      item.append(element("small", {}, `ch ${number}`), reading);
    }
    return item;
  });
  byId("channels").replaceChildren(...items);
  byId("channels").classList.toggle("bars", asBars);
  const span = `: ${channels.length} channels, from ${plain(lowest, 1)} to ${plain(highest, 1)}`;
  say(byId("channels-note"), asBars && levels_db.length ? span : "");
}
