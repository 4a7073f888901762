// Shows the work in the panels, and connects their controls.

import { inTurn, say } from "./messages.js";
import { KEYPOINT_TYPES, PHOTO_TYPES, take, useFitted, usePhoto } from "./opening.js";
import { following, suiting } from "./poses.js";
import { drawLines, lookAt, redraw, viewBox } from "./result.js";
import { saveImage, savePose, saveWithFile } from "./saving.js";
import { setup } from "./server.js";
import { Skeleton } from "./skeleton.js";
import { element, rectangle, set } from "./svg.js";
import { canUndo, change, mark, onChange, recall, step, undo, work } from "./work.js";

const $ = (id) => document.getElementById(id);
const GARMENTS = ["top", "bottom"];
const CORRECTING = "This skeleton corrects where the joints were detected in the photo. To pose the person, drag in “New pose”.";

const backdrops = [element("image", {}, $("source")), element("image", { class: "ghost" }, $("target"))];
const correct = (pose) => change({ source: pose, target: following(work.target, work.source, pose) });
const skeletons = {
  source: new Skeleton($("source"), setup, correct, () => (mark(), say(CORRECTING))),
  target: new Skeleton($("target"), setup, (pose) => change({ target: pose }), () => (mark(), say(null))),
};

let shownPhoto;
function show() {
  const whole = [0, 0, ...work.photo.size];
  if (work.photo !== shownPhoto) {
    shownPhoto = work.photo;
    for (const backdrop of backdrops) set(backdrop, { href: work.photo.image, preserveAspectRatio: "none", ...rectangle(whole) });
    for (const [name, skeleton] of Object.entries(skeletons)) $(`${name}-zoom`).value = skeleton.zoom = 1;
  }
  skeletons.source.show(work.source, whole);
  skeletons.target.show(work.target, viewBox());
  for (const name of GARMENTS) {
    const photo = work.garments[name], button = $(`no-${name}`);
    button.hidden = !photo;
    if (photo && button.firstChild.src !== photo.image) button.firstChild.src = photo.image;
  }
  $("in-photo").checked = work.inPhoto;
  $("undo").disabled = !canUndo();
}

const refresh = () => redraw(show);
onChange(() => (show(), refresh()));

// A control's job, which waits for the files that are being read. It may return what to tell the user.
const acting = (job, label = null) => () => inTurn(label, async () => say(await job()));

setup.figures.forEach((figure, n) => {
  const button = document.createElement("button");
  button.append(Object.assign(new Image(), { src: figure.image, alt: `Figure ${n + 1}` }));
  button.onclick = acting(() => usePhoto(figure, false));
  $("figures").append(button);
});
$("skeleton").onchange = () => $("source").classList.toggle("bare", !$("skeleton").checked);
$("smaller").onclick = () => skeletons.source.scale(1 / 1.08);
$("larger").onclick = () => skeletons.source.scale(1.08);
for (const [name, skeleton] of Object.entries(skeletons)) {
  $(`${name}-zoom`).onchange = (event) => (skeleton.zoomTo(Number(event.target.value)), drawLines());
}

let posesTried = 0;
function another() {
  const poses = suiting(work.source, work.photo.size, setup.poses, setup.sparePoses);
  return useFitted(poses[posesTried++ % poses.length]);
}
$("another").onclick = acting(another, "Fitting the pose…");
$("fit").onclick = acting(() => useFitted(work.target), "Fitting the pose…");
$("same").onclick = acting(() => step({ target: work.source }));
$("undo").onclick = acting(undo);
$("in-photo").onchange = ({ target: { checked } }) => acting(() => step({ inPhoto: checked }))();
for (const name of GARMENTS) {
  const others = () => Object.entries(work.garments).filter(([other]) => other !== name);
  $(`no-${name}`).onclick = acting(() => step({ garments: Object.fromEntries(others()) }));
}

for (const height of [...setup.levels].reverse()) $("level").add(new Option(`${height} px`, height));
$("level").onchange = refresh;
$("result").onclick = (event) => (lookAt(event), refresh());
window.onresize = drawLines;
document.onkeydown = (event) => {
  if (event.key === "Escape") lookAt(null);
  if (event.key.toLowerCase() === "z" && (event.ctrlKey || event.metaKey)) event.preventDefault(), acting(undo)();
};

function onChoice(input, use) {
  input.onchange = () => {
    if (input.files.length) use([...input.files]);
    input.value = "";
  };
}
for (const input of document.querySelectorAll("input[data-takes]")) {
  input.accept ||= `${PHOTO_TYPES},${KEYPOINT_TYPES}`;
  onChoice(input, (files) => take(input.dataset.takes, files));
}
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  const role = event.target.closest?.("[data-takes]")?.dataset.takes ?? "photo";
  if (event.type === "drop") take(role, [...event.dataTransfer.files]);
};

$("original-file").accept = PHOTO_TYPES;
onChoice($("original-file"), ([file]) => saveWithFile(file, $("original-file")));
$("save-image").onclick = () => saveImage($("original-file"));
$("save-source").onclick = () => savePose("source");
$("save-pose").onclick = () => savePose("target");

const kept = recall();
if (kept) change(kept);
else usePhoto(setup.figures[0], false);
