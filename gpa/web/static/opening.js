// Takes the user's files as the person, the new pose or a garment. Each taker returns what to tell the user.

import { inTurn, say } from "./messages.js";
import { agree, following } from "./poses.js";
import { ask, upload } from "./server.js";
import { step, work } from "./work.js";

export const PHOTO_TYPES = "image/*,.heic,.heif,.avif", KEYPOINT_TYPES = ".json,.txt,.npy";
const isKeypoints = (file) => KEYPOINT_TYPES.split(",").some((suffix) => file.name.toLowerCase().endsWith(suffix));

export function asDataUrl(file) {
  return new Promise((resolve, reject) => {
    const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result) });
    reader.onerror = () => reject(new Error(`${file.name} cannot be read. Choose it again.`));
    reader.readAsDataURL(file);
  });
}

// Keypoints that were saved here for this photo are already where the user wants them.
export const signature = (photo) => `${photo.size.join("x")} ${photo.bytes ?? photo.image.length}`;
async function savedFor(photo, file) {
  const content = await file.text().then(JSON.parse).catch(() => null);
  return content?.gpa_photo === signature(photo);
}

function readKeypoints(file, [width, height], options = {}) {
  return upload(`pose?${new URLSearchParams({ width, height, ...options })}`, file);
}

async function readOwnKeypoints(file, photo) {
  const name = photo.name ?? "the figure";
  const { pose, notes } = await readKeypoints(file, photo.size, { photo: name });
  if ((await savedFor(photo, file)) || photo.people.some((person) => agree(pose, person))) return { pose, notes };
  const doubt = photo.people.length
    ? `${file.name} does not match the person found in ${name}. It may be another photo's keypoints; Undo takes them back.`
    : `${file.name} could not be checked against ${name}. See that these keypoints lie on its person.`;
  return { pose, notes: [...notes, doubt] };
}

// A photo with its pose. `lack` says why it has only a standing skeleton.
async function readPhoto(image, keypoints) {
  const file = await asDataUrl(image);
  const photo = { ...(await upload("photo", image)), name: image.name, bytes: image.size, file };
  return keypoints ? { ...photo, ...(await readOwnKeypoints(keypoints, photo)), lack: null } : photo;
}

async function readPerson(image, keypoints) {
  const photo = await readPhoto(image, keypoints);
  if (photo.lack) throw new Error(`${photo.name}: ${photo.lack} Choose it together with its keypoint file, or another photo.`);
  return photo;
}

export function usePhoto(photo, inPhoto) {
  step({ photo, source: photo.pose, target: photo.pose, garments: {}, inPhoto });
}

export async function useFitted(target) {
  const { pose, notes } = await ask("fit", { ...work, target, garments: {} });
  step({ target: pose });
  return notes;
}

async function takePhoto(image, keypoints) {
  if (!image) {
    const { pose, notes } = await readOwnKeypoints(keypoints, work.photo);
    step({ source: pose, target: following(work.target, work.source, pose) });
    return notes;
  }
  const photo = await readPhoto(image, keypoints);
  usePhoto(photo, true);
  const remedy = "Drag the joints onto the person, or load keypoints. Undo brings back what you had.";
  return photo.lack ? [`${photo.name}: ${photo.lack} ${remedy}`] : photo.notes;
}

async function takePose(image, keypoints) {
  const { pose, notes } = await (image ? readPerson(image, keypoints) : readKeypoints(keypoints, work.photo.size));
  if (image || !(await savedFor(work.photo, keypoints))) return [...notes, ...(await useFitted(pose))];
  step({ target: pose });
  return notes;
}

async function takeGarment(name, image, keypoints) {
  if (!image) throw new Error(`${keypoints.name} holds no picture. Choose it together with its photo.`);
  const photo = await readPerson(image, keypoints);
  step({ garments: { ...work.garments, [name]: photo } });
  return photo.notes;
}

// `role` is "photo", "pose", "top" or "bottom". Of the files, it takes one photo and one keypoint file.
export function take(role, files) {
  if (!files.length) return;
  const image = files.find((file) => !isKeypoints(file)), keypoints = files.find(isKeypoints);
  const others = files.filter((file) => file !== image && file !== keypoints).map((file) => file.name);
  const taker = { photo: takePhoto, pose: takePose }[role] ?? takeGarment.bind(null, role);
  inTurn(`Reading ${(image ?? keypoints).name}…`, async () => {
    const notes = await taker(image, keypoints);
    say([...notes, others.length && `Left out: ${others.join(", ")}. It takes one photo at a time.`]);
  });
}
