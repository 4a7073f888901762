// Compares poses. A pose is 18 of [x, y, present], in OpenPose's order.

const NECK = 1, FACE = [0, 14, 15], SHOULDERS = [2, 5], WRISTS = [4, 7], HIPS = [8, 11];
const LEG_PARTS = [HIPS, [9, 12], [10, 13]];
const BODY = [2, 3, 4, 5, 6, 7, ...LEG_PARTS.flat()];
const MOST_TURN = 0.3; // by how much the shoulders' signed width may differ, in torso lengths
const SAME_PERSON = 0.025; // of the figure's extent: the most that OpenPose's and MediaPipe's joints differ on average
const HAND = 0.25; // in torso lengths
const FEWEST_CHOICES = 4;

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const has = (pose, part) => part.some((n) => pose[n][2]);
const torso = (pose) => (distance(pose[NECK], pose[HIPS[0]]) + distance(pose[NECK], pose[HIPS[1]])) / 2;

// Positive from the front, negative from behind, and near 0 from the side.
const facing = (pose) => (pose[SHOULDERS[1]][0] - pose[SHOULDERS[0]][0]) / torso(pose);

// How far the pose's hands would reach past a photo's sides or top, with the size and place of its `own` pose.
function overhang(pose, own, [width]) {
  const scale = torso(own) / torso(pose);
  const wrists = WRISTS.map((n) => [0, 1].map((axis) => own[NECK][axis] + scale * (pose[n][axis] - pose[NECK][axis])));
  return Math.max(0, ...wrists.map(([x, y]) => HAND * torso(own) - Math.min(x, width - x, y)));
}

// The poses that have every limb of `own` and face as it does, without the parts of the legs that it lacks.
// Those whose hands leave a photo of this `size` come last, or not at all.
// The `spare` ones, from the front and from behind, help out a model that has too few such poses.
export function suiting(own, size, poses, spare) {
  const whole = (pose) => BODY.every((n) => pose[n][2] || !own[n][2]);
  const suits = (pose) => whole(pose) && Math.abs(facing(pose) - facing(own)) < MOST_TURN;
  const all = [...poses, ...spare, ...spare.map(fromBehind)], lists = [poses.filter(suits), all.filter(suits)];
  const chosen = lists.find((list) => list.length >= FEWEST_CHOICES) ?? nearestFacing(own, all.filter(whole));
  const past = (pose) => overhang(pose, own, size);
  const inView = chosen.sort((a, b) => past(a) - past(b)).filter((pose, n) => n < FEWEST_CHOICES || !past(pose));
  const lacking = LEG_PARTS.filter((part) => !has(own, part)).flat();
  return inView.map((pose) => pose.map(([x, y, present], n) => [x, y, lacking.includes(n) ? 0 : present]));
}

function fromBehind(pose) {
  return pose.map(([x, y, present], n) => [2 * pose[NECK][0] - x, y, FACE.includes(n) ? 0 : present]);
}

function nearestFacing(own, poses) {
  const turn = (pose) => Math.abs(facing(pose) - facing(own));
  return poses.sort((a, b) => turn(a) - turn(b)).slice(0, FEWEST_CHOICES);
}

// Whether two poses can be two detectors' findings of one person.
export function agree(pose, other) {
  const shared = pose.flatMap((joint, n) => (joint[2] && other[n][2] ? [distance(joint, other[n])] : []));
  const joints = other.filter((joint) => joint[2]);
  const extent = Math.max(...joints.flatMap((a) => joints.map((b) => distance(a, b))));
  return shared.reduce((sum, gap) => sum + gap, 0) / shared.length < SAME_PERSON * extent;
}

// The target after the source was corrected. Joints that the user has not posed follow, so that they stay unmoved.
export function following(target, before, after) {
  const unposed = (n) => (before[n][2] ? String(target[n]) === String(before[n]) : !target[n][2]);
  return target.map((joint, n) => (unposed(n) ? after[n] : joint));
}
