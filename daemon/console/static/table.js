// The latest targets. The rows freeze while they have the pointer or the keyboard's focus.

import { byId, dopplerAxis, element, plain, powerOf, rangeAxis, signed } from "./page.js";

const MOST_ROWS = 40;
const SPARED_FIRST = ["Statistic", "Frame", "Elevation (°)"]; // where there is no room for all

const table = byId("targets");
new ResizeObserver(fit).observe(table.parentElement);

export const forgetRows = () => table.tBodies[0].replaceChildren();

// A column is shown whole or not at all, since a number that is cut reads as another.
function fit() {
  const headings = [...table.querySelectorAll("th")].map((each) => each.textContent);
  for (const cell of table.querySelectorAll("[hidden]")) cell.hidden = false;
  for (const column of SPARED_FIRST.map((name) => headings.indexOf(name))) {
    if (column < 0 || table.offsetWidth <= table.parentElement.clientWidth) continue;
    for (const row of table.rows) row.cells[column].hidden = true;
  }
}

function columnsOf(view) {
  const { grid, sectors } = view;
  const range = rangeAxis(view);
  const doppler = dopplerAxis(view);
  return [
    [range.label, (each) => range.text(each.fine_cell)],
    grid.bins > 1 && [doppler.heading, (each) => doppler.text(each.signed_doppler)],
    view.has_azimuth && ["Angle (°)", (each) => signed(each.angle_deg, 1)],
    [view.by_power ? "Power (dB)" : "SNR (dB)", (each) => plain(powerOf(each), 1)],
    view.has_elevation && ["Elevation (°)", (each) => signed(each.elevation_deg ?? 0, 1)],
    ["p\u2011value", (each) => (each.p_value < 1e-30 ? "<1e-30" : each.p_value.toExponential(0))],
    ["Statistic", (each) => each.statistic.toFixed(3)],
    ["Frame", (each) => each.seq],
    sectors.length > 1 && ["Sector", (each) => each.sector],
  ].filter(Boolean);
}

export function showTable(view, ticks, chosen) {
  const held = table.matches(":hover") && matchMedia("(hover: hover)").matches;
  if ((held || table.querySelector(":focus-visible")) && table.tBodies[0].rows.length) {
    byId("table-note").textContent = "held while you choose";
  } else {
    const columns = columnsOf(view);
    const rows = ticks
      .filter((tick) => tick.targets.length)
      .slice(-MOST_ROWS)
      .flatMap((tick) => tick.targets.map((sighting) => ({ ...sighting, tick: tick.number })))
      .sort((a, b) => b.tick - a.tick || b.seq - a.seq) // the daemon has put them in order of merit
      .slice(0, MOST_ROWS)
      .map(({ number, seq, target }) => {
        const cells = columns.map(([, text]) => element("td", {}, text({ seq, ...target })));
        return element("tr", { "data-number": number, tabindex: 0 }, ...cells);
      });
    table.tHead.replaceChildren(
      element("tr", {}, ...columns.map(([name]) => element("th", {}, name))),
    );
    table.tBodies[0].replaceChildren(...rows);
    fit();
    const more = ticks.at(-1)?.left_out;
    const note = `newest first, then most certain${more ? `; ${more} weaker were not sent` : ""}`;
    byId("table-note").textContent = rows.length ? note : "no recent targets";
  }
  for (const row of table.tBodies[0].rows) {
    row.classList.toggle("chosen", Number(row.dataset.number) === chosen?.number);
  }
}
