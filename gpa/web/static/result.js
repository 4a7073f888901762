// Keeps the result up to date with the work, and draws the lines of its attention.

import { sayOfResult } from "./messages.js";
import { formatOf } from "./saving.js";
import { ask } from "./server.js";
import { element, pointIn, rectangle, set, showBox } from "./svg.js";
import { work } from "./work.js";

const $ = (id) => document.getElementById(id);
const SLOW_MS = 300;
const output = element("image", { preserveAspectRatio: "none" }, $("result"));
let shown = null, at = null; // the last answer with the work that it is of, and the point that was clicked

const sameView = (a, b) => a?.photo === b.photo && a.inPhoto === b.inPhoto;

// The part of the photo that the result shows.
export const viewBox = () => (sameView(shown?.work, work) ? shown.box : [0, 0, ...work.photo.size]);

// One request at a time. Changes made meanwhile are drawn by the next one. `drawn` hears of each picture.
let drawing = false, outdated = false;
export async function redraw(drawn) {
  outdated = true;
  if (!sameView(shown?.work, work)) (at = null), markStale(Boolean(shown));
  if (drawing) return;
  drawing = true;
  $("result").ariaBusy = "true";
  const slow = setTimeout(() => ($("busy").hidden = !$("stale").hidden), SLOW_MS);
  while (outdated) {
    outdated = false;
    await draw(work);
    drawn();
  }
  clearTimeout(slow);
  $("busy").hidden = true;
  $("result").ariaBusy = "false";
  drawing = false;
}

async function draw(asked) {
  try {
    const answer = await ask("draw", asked, { at, level: Number($("level").value), format: formatOf(asked) });
    if (!sameView(asked, work)) return;
    shown = { ...answer, work: asked };
    set(output, { href: shown.image, ...rectangle(shown.box) });
    showBox($("result"), shown.box);
    sayOfResult(shown.notes);
    markStale(false);
  } catch (error) {
    if (outdated) return;
    sayOfResult(error.message, true);
    markStale(true);
  }
}

function markStale(stale) {
  $("stale").hidden = !stale;
  $("busy").hidden ||= stale;
  $("result").classList.toggle("stale", stale);
  drawLines();
}

// Takes a click on the result as the point whose attention to show, or without one, shows none.
export function lookAt(event) {
  at = null;
  if (event && shown) {
    const [x, y] = pointIn($("result"), event), [left, top, right, bottom] = shown.box;
    if (x >= left - 0.5 && x < right && y >= top - 0.5 && y < bottom) at = [x, y];
  }
  $("lines").replaceChildren();
}

export function drawLines() {
  $("lines").replaceChildren();
  if (!at || !$("stale").hidden || !shown.links.length) return;
  const corner = $("lines").getBoundingClientRect();
  const onPage = (svg, [x, y]) => {
    const point = new DOMPoint(x, y).matrixTransform(svg.getScreenCTM());
    return [point.x - corner.left, point.y - corner.top];
  };
  const [x1, y1] = onPage($("result"), at);
  for (const link of shown.links) {
    const [x2, y2] = onPage($("source"), link), opacity = link[2] / shown.links[0][2];
    element("line", { x1, y1, x2, y2, opacity }, $("lines"));
    element("circle", { cx: x2, cy: y2, r: 3.5, opacity }, $("lines"));
  }
  element("circle", { cx: x1, cy: y1, r: 6 }, $("lines"));
}
