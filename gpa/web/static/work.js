// The user's work, with its undo history. The tab keeps it over a reload, and forgets it when it is closed.
//
// It has a `photo`, the poses `source` and `target` in its pixels, the photos of `garments`, and `inPhoto`. A photo has
// its `size`, a working copy as `image` and the `people` found in it; an upload also its `name`, `bytes` and `file`.
// A change replaces these, and never alters them, so that the history can share them.

const KEY = "gpa work";
const MOST_UNDONE = 200;
const past = [];
let listener;
export let work = null;

export const canUndo = () => past.length > 0;
export const onChange = (heard) => (listener = heard);

// Begins a step that Undo takes back.
export function mark() {
  if (work) past.push(work);
  if (past.length > MOST_UNDONE) past.shift();
}

export function change(parts) {
  work = { ...work, ...parts };
  listener();
}

export function step(parts) {
  mark();
  change(parts);
}

export function undo() {
  if (canUndo()) change(past.pop());
}

export function recall() {
  try {
    return JSON.parse(sessionStorage.getItem(KEY));
  } catch {
    return null; // storage is switched off
  }
}

// A tab's storage holds about 5 MB. Files that do not fit are left out, and asked for when they are needed.
function remember() {
  if (!work) return true; // the page has not started, and what is kept stays
  return [null, (key, value) => (key === "file" ? undefined : value)].some((replacer) => {
    try {
      sessionStorage.setItem(KEY, JSON.stringify(work, replacer));
      return true;
    } catch {
      return false;
    }
  });
}

// A phone may discard a hidden tab without another event.
document.addEventListener("visibilitychange", () => document.hidden && remember());
window.addEventListener("beforeunload", (event) => remember() || !canUndo() || event.preventDefault());
