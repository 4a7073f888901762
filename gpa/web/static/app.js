import { Skeleton, element, pointIn, rectangle, set } from "./skeleton.js";

const $ = (id) => document.getElementById(id);
let photo, result, at, posePlace = 0;

function say(text, isError = false) {
  Object.assign($("message"), { textContent: text ?? "", hidden: !text, className: isError ? "error" : "" });
}

async function ask(path, body) {
  if (body?.size > setup.maxUpload) {
    throw new Error(`${body.name} is larger than ${setup.maxUpload / 1e6} MB. Save a smaller copy.`);
  }
  const response = await fetch(`api/${path}`, { method: "POST", body }).catch(() => {
    throw new Error("The server does not answer. Is gpa serve still running?");
  });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? `The server failed with status ${response.status}.`);
  return answer;
}

const telling = (work) => (...given) => work(...given).catch((error) => say(error.message, true));

// One request at a time. Changes made meanwhile are drawn by the next one.
let drawing = false, stale = false, drawFailed = false;
async function redraw() {
  stale = true;
  if (drawing) return;
  drawing = true;
  const slow = setTimeout(() => ($("busy").hidden = false), 300);
  while (stale) {
    stale = false;
    const request = { image: photo.image, source_pose: source.pose, target_pose: target.pose, at };
    try {
      result = await ask("draw", JSON.stringify({ ...request, level: Number($("level").value) }));
      set(output, { href: result.image });
      drawLines();
      if (drawFailed) say(null);
      drawFailed = false;
    } catch (error) {
      say(error.message, (drawFailed = true));
    }
  }
  clearTimeout(slow);
  $("busy").hidden = true;
  drawing = false;
}

function drawLines() {
  $("lines").replaceChildren();
  if (!at || !result.links.length) return;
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

function usePhoto(chosen) {
  photo = chosen;
  set(backdrop, { href: photo.image, ...rectangle([0, 0, ...photo.size]) });
  source.show(photo.pose, [0, 0, ...photo.size]);
  say(photo.note);
  at = null;
  redraw();
}

function usePose(skeleton, pose) {
  skeleton.show(pose);
  say(null);
  redraw();
}

function download(name, address) {
  Object.assign(document.createElement("a"), { download: name, href: address }).click();
}

const setup = await (await fetch("api/start")).json();
const backdrop = element("image", {}, $("source"));
const output = element("image", { ...rectangle(setup.picture), preserveAspectRatio: "none" }, $("result"));
element("rect", { class: "frame", ...rectangle(setup.picture) }, $("target"));
set($("result"), { viewBox: Object.values(rectangle(setup.picture)).join(" ") });
const source = new Skeleton($("source"), setup, redraw), target = new Skeleton($("target"), setup, redraw);
for (const height of [...setup.levels].reverse()) $("level").add(new Option(`${height} px`, height));
setup.figures.forEach((figure, n) => {
  const button = document.createElement("button");
  button.append(Object.assign(new Image(), { src: figure.image, alt: `Figure ${n + 1}` }));
  button.onclick = () => usePhoto(figure);
  $("figures").append(button);
});

const upload = telling(async (file) => usePhoto(await ask("photo", file)));
const readers = {
  "photo-file": upload,
  "source-file": telling(async (file) => {
    usePose(source, (await ask(`pose?width=${photo.original[0]}&height=${photo.original[1]}`, file)).pose);
  }),
  "target-file": telling(async (file) => usePose(target, (await ask("pose", file)).pose)),
};
for (const [id, read] of Object.entries(readers)) {
  $(id).onchange = () => {
    if ($(id).files[0]) read($(id).files[0]);
    $(id).value = "";
  };
}
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type === "drop" && event.dataTransfer.files[0]) upload(event.dataTransfer.files[0]);
};

$("another").onclick = () => usePose(target, setup.poses[++posePlace % setup.poses.length]);
$("same").onclick = () => result && usePose(target, result.sourcePose);
$("skeleton").onchange = () => $("source").classList.toggle("bare", !$("skeleton").checked);
$("level").onchange = redraw;
$("result").onclick = (event) => {
  const [x, y] = pointIn($("result"), event), [left, top, right, bottom] = setup.picture;
  at = x >= left - 0.5 && x < right && y >= top - 0.5 && y < bottom ? [x, y] : null;
  redraw();
};
$("save-image").onclick = () => result && download("generated.png", result.image);
$("save-pose").onclick = () => {
  const [left, top, right, bottom] = setup.picture;
  const joints = target.pose.flatMap(([x, y, present]) => (present ? [x - left, y - top, 1] : [0, 0, 0]));
  const file = { canvas_width: right - left, canvas_height: bottom - top, people: [{ pose_keypoints_2d: joints }] };
  download("pose.json", `data:application/json,${encodeURIComponent(JSON.stringify(file))}`);
};
window.onresize = () => result && drawLines();

target.show(setup.poses[0], setup.picture);
usePhoto(setup.figures[0]);
