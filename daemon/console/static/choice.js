// Which target the user means by a click, a tap or a key.

import { LEAST_DRAG_PX, byId } from "./page.js";

const FINGER_PX = 20; // a tap takes the nearest mark within this distance

function markAt({ target, x, y, pointerType }) {
  const mark = target.closest("[data-number]");
  if (mark || pointerType !== "touch") return mark;
  const away = (each) => {
    const { left, top, width, height } = each.getBoundingClientRect();
    return Math.hypot(left + width / 2 - x, top + height / 2 - y);
  };
  const marks = [...(target.closest(".chart")?.querySelectorAll(".target, .ring") ?? [])];
  return marks.filter((each) => away(each) < FINGER_PX).sort((a, b) => away(a) - away(b))[0];
}

// `choose` gets a target's number. A mark stands for a target if it has a `data-number`.
export function listenForChoices(choose, letGo) {
  // A click needs one element from press to release, and the marks are replaced too often for that.
  let press = null;
  addEventListener("pointerdown", (event) => {
    const isPlain = event.isPrimary && !event.button && !event.target.closest("button, select");
    press = isPlain ? { x: event.x, y: event.y, on: event.target, mark: markAt(event) } : null;
  });
  addEventListener("pointerup", ({ x, y }) => {
    if (!press || Math.hypot(x - press.x, y - press.y) >= LEAST_DRAG_PX) return;
    if (press.mark) choose(Number(press.mark.dataset.number));
    else if (!press.on.closest("header, #options, #why-panel, #tracks li, .scrolling")) letGo();
  });
  addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target.dataset.number) choose(Number(target.dataset.number));
    if (key !== "Escape") return;
    if (target.dataset.number) target.blur(); // a row that has the focus holds the table
    letGo();
  });
  byId("let-go").addEventListener("click", letGo);
}
