// Saves the work as it is now: the picture, drawn anew from the photos' own files, and the skeletons.

import { inTurn, say } from "./messages.js";
import { asDataUrl, signature } from "./opening.js";
import { ask } from "./server.js";
import { work } from "./work.js";

const SUFFIXES = { JPEG: "jpg", PNG: "png" };
const stem = (photo) => photo.name?.replace(/\.[^.]*$/, "") ?? "figure";
const withoutFile = () => [work.photo, ...Object.values(work.garments)].find((photo) => photo.name && !photo.file);

function download(name, address) {
  Object.assign(document.createElement("a"), { download: name, href: address }).click();
}

// JPEG for a camera's photo, and otherwise a format that keeps transparency.
export function formatOf({ photo, inPhoto }) {
  return inPhoto && photo.image.startsWith("data:image/jpeg") && !/\.png$/i.test(photo.name ?? ".png") ? "JPEG" : "PNG";
}

async function drawAndSave(picker) {
  const now = work, format = formatOf(now), lost = withoutFile();
  if (lost) {
    say(`${lost.name} was too large to keep over the reload. Choose it again, to save at its own size.`);
    return picker.click();
  }
  const { image } = await ask("draw", now, { whole: true, format });
  download(`${stem(now.photo)}-generated.${SUFFIXES[format]}`, image);
}

// `picker` is the file input with which a file that the tab could not keep is asked for.
export function saveImage(picker) {
  inTurn("Drawing the picture to save…", () => drawAndSave(picker));
}

export function saveWithFile(file, picker) {
  inTurn("Drawing the picture to save…", async () => {
    const lost = withoutFile();
    if (lost && file.size !== lost.bytes) throw new Error(`${file.name} is not ${lost.name}. Save again, and choose that file.`);
    if (lost) lost.file = await asDataUrl(file); // in place, so that the history has it too
    say(null);
    await drawAndSave(picker);
  });
}

// OpenPose's JSON of the "source" or "target" skeleton, in the photo's pixels.
export function savePose(which) {
  inTurn(null, () => {
    const [canvas_width, canvas_height] = work.photo.size;
    const people = [{ pose_keypoints_2d: work[which].flatMap((joint) => (joint[2] ? joint : [0, 0, 0])) }];
    const file = JSON.stringify({ canvas_width, canvas_height, people, gpa_photo: signature(work.photo) });
    const name = `${stem(work.photo)}${which === "source" ? "_keypoints" : "-pose"}.json`;
    download(name, `data:application/json,${encodeURIComponent(file)}`);
  });
}
