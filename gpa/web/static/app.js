import { asDataUrl, ask, setup } from "./server.js";
import { Skeleton, element, pointIn, rectangle, set } from "./skeleton.js";

const $ = (id) => document.getElementById(id);
const KEYPOINT_FILE = /\.(json|txt|npy)$/i;
const MOST_UNDONE = 200;
let photo, result, at, posePlace = 0;

function say(text, isError = false) {
  Object.assign($("message"), { textContent: text ?? "", hidden: !text, className: isError ? "error" : "" });
}

// Files are taken in the order in which they were chosen, so keypoints go with the photo before them.
let work = Promise.resolve();
function inTurn(label, job) {
  work = work.then(async () => {
    Object.assign($("working"), { textContent: label, hidden: false });
    await job().catch((error) => say(error.message, true));
    $("working").hidden = true;
  });
}

function request() {
  const frame = $("in-photo").checked ? "photo" : "auto";
  return { image: photo.image, source_pose: source.pose, target_pose: target.pose, frame };
}

// One request at a time. Changes made meanwhile are drawn by the next one.
let drawing = false, outdated = false;
async function redraw() {
  outdated = true;
  if (drawing) return;
  drawing = true;
  const slow = setTimeout(() => ($("busy").hidden = false), 300);
  while (outdated) {
    outdated = false;
    try {
      result = await ask("draw", JSON.stringify({ ...request(), at, level: Number($("level").value) }));
      set(output, { href: result.image, ...rectangle(result.box) });
      set($("result"), { viewBox: Object.values(rectangle(result.box)).join(" ") });
      if (!$("stale").hidden) say(null);
      markStale(false);
    } catch (error) {
      say(error.message, true);
      markStale(true);
    }
    drawLines();
  }
  remember();
  clearTimeout(slow);
  $("busy").hidden = true;
  drawing = false;
}

function markStale(stale) {
  $("stale").hidden = !stale;
  $("save-image").disabled = stale;
  $("result").classList.toggle("stale", stale);
}

function drawLines() {
  $("lines").replaceChildren();
  if (!at || !$("stale").hidden || !result?.links.length) return;
  const corner = $("lines").getBoundingClientRect();
  const onPage = (svg, [x, y]) => {
    const point = new DOMPoint(x, y).matrixTransform(svg.getScreenCTM());
    return [point.x - corner.left, point.y - corner.top];
  };
  const [x1, y1] = onPage($("result"), at);
  for (const link of result.links) {
    const [x2, y2] = onPage($("source"), link), opacity = link[2] / result.links[0][2];
    element("line", { x1, y1, x2, y2, opacity }, $("lines"));
    element("circle", { cx: x2, cy: y2, r: 3.5, opacity }, $("lines"));
  }
  element("circle", { cx: x1, cy: y1, r: 6 }, $("lines"));
}

const history = [];
function keep(skeleton) {
  history.push([skeleton, structuredClone(skeleton.pose)]);
  if (history.length > MOST_UNDONE) history.shift();
  $("undo").disabled = false;
  if ($("message").className === "error" && $("stale").hidden) say(null);
}

function undo() {
  const [skeleton, pose] = history.pop() ?? [];
  $("undo").disabled = !history.length;
  skeleton?.edit(() => skeleton.show(pose));
}

// The tab keeps the photo and both skeletons over a reload, and forgets them when it is closed.
function remember() {
  try {
    const state = { photo: { ...photo, file: null, note: null, pose: source.pose }, target: target.pose };
    sessionStorage.setItem(`gpa ${setup.canvas}`, JSON.stringify({ ...state, inPhoto: $("in-photo").checked }));
  } catch {
    // Storage may be full or switched off. The page works without.
  }
}

function usePhoto(chosen, inPhoto) {
  photo = chosen;
  set(backdrop, { href: photo.image, ...rectangle([0, 0, ...photo.size]) });
  source.show(photo.pose, [0, 0, ...photo.size]);
  $("in-photo").checked = inPhoto;
  $("zoom").value = 1;
  history.length = 0;
  $("undo").disabled = true;
  say(photo.note);
  at = null;
  redraw();
}

function usePose(skeleton, pose, note) {
  keep(skeleton);
  skeleton.show(pose);
  say(note);
  redraw();
}

function download(name, address) {
  Object.assign(document.createElement("a"), { download: name, href: address }).click();
}

// OpenPose's JSON for the part `box` of a skeleton's picture, at the size `canvas`.
function savePose(name, pose, [left, top, right], [canvas_width, canvas_height]) {
  const zoom = canvas_width / (right - left), place = (value, start) => (value - start + 0.5) * zoom - 0.5;
  const joints = pose.flatMap(([x, y, present]) => (present ? [place(x, left), place(y, top), 1] : [0, 0, 0]));
  const file = { canvas_width, canvas_height, people: [{ pose_keypoints_2d: joints }] };
  download(name, `data:application/json,${encodeURIComponent(JSON.stringify(file))}`);
}

const backdrop = element("image", {}, $("source"));
const output = element("image", { preserveAspectRatio: "none" }, $("result"));
element("rect", { class: "frame", ...rectangle(setup.picture) }, $("target"));
const source = new Skeleton($("source"), setup, redraw, () => keep(source));
const target = new Skeleton($("target"), setup, redraw, () => keep(target));
for (const height of [...setup.levels].reverse()) $("level").add(new Option(`${height} px`, height));
setup.figures.forEach((figure, n) => {
  const button = document.createElement("button");
  button.append(Object.assign(new Image(), { src: figure.image, alt: `Figure ${n + 1}` }));
  button.onclick = () => usePhoto(figure, false);
  $("figures").append(button);
});

const readers = {
  "photo-file": async (file) => usePhoto({ ...(await ask("photo", file)), file, name: file.name }, true),
  "source-file": async (file) => {
    const [width, height] = photo.original, query = new URLSearchParams({ width, height, photo: photo.name ?? "" });
    const { pose, note } = await ask(`pose?${query}`, file);
    usePose(source, pose, note);
  },
  "target-file": async (file) => {
    const { pose, note } = await ask("pose", file);
    usePose(target, pose, note);
  },
};
for (const [id, read] of Object.entries(readers)) {
  $(id).onchange = () => {
    const [file] = $(id).files;
    if (file) inTurn(`Reading ${file.name}…`, () => read(file));
    $(id).value = "";
  };
}
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  const files = event.type === "drop" ? [...event.dataTransfer.files] : [];
  const [image, keypoints] = [false, true].map((kind) => files.find((x) => KEYPOINT_FILE.test(x.name) === kind));
  const asTarget = !image && event.target.closest?.("section.target");
  if (!files.length) return;
  inTurn(`Reading ${(image ?? keypoints).name}…`, async () => {
    if (image) await readers["photo-file"](image);
    if (keypoints) await readers[asTarget ? "target-file" : "source-file"](keypoints);
  });
};

$("another").onclick = () => usePose(target, setup.poses[++posePlace % setup.poses.length]);
$("same").onclick = () => result && usePose(target, result.sourcePose);
$("skeleton").onchange = () => $("source").classList.toggle("bare", !$("skeleton").checked);
$("smaller").onclick = () => source.scale(1 / 1.08);
$("larger").onclick = () => source.scale(1.08);
$("zoom").onchange = () => (source.zoomTo(Number($("zoom").value)), drawLines());
$("undo").onclick = undo;
$("level").onchange = redraw;
$("in-photo").onchange = () => ((at = null), redraw());
$("result").onclick = (event) => {
  if (!result) return;
  const [x, y] = pointIn($("result"), event), [left, top, right, bottom] = result.box;
  at = x >= left - 0.5 && x < right && y >= top - 0.5 && y < bottom ? [x, y] : null;
  redraw();
};
document.onkeydown = (event) => {
  if (event.key === "Escape") (at = null), drawLines();
  if (event.key.toLowerCase() === "z" && (event.ctrlKey || event.metaKey)) event.preventDefault(), undo();
};
$("save-image").onclick = () => {
  if (!$("in-photo").checked) return result && download("generated.png", result.image);
  inTurn("Drawing the photo at its own size…", async () => {
    const whole = photo.file && { image: await asDataUrl(photo.file), whole: true };
    download("generated.jpg", (await ask("draw", JSON.stringify({ ...request(), ...whole }))).image);
  });
};
$("save-pose").onclick = () => {
  const [left, top, right, bottom] = setup.picture;
  savePose("pose.json", target.pose, setup.picture, [right - left, bottom - top]);
};
$("save-source").onclick = () => {
  const stem = photo.name?.replace(/\.[^.]*$/, "") ?? "photo";
  savePose(`${stem}_keypoints.json`, source.pose, [0, 0, ...photo.size], photo.original);
};
window.onresize = drawLines;

let kept = null;
try {
  kept = JSON.parse(sessionStorage.getItem(`gpa ${setup.canvas}`));
} catch {
  // As in remember.
}
target.show(kept?.target ?? setup.poses[0], setup.picture);
usePhoto(kept?.photo ?? setup.figures[0], kept?.inPhoto ?? false);
