// Compares poses. A pose is 18 of [x, y, present], in OpenPose's order.

const NECK = 1, FACE = [0, 14, 15], SHOULDERS = [2, 5], HIPS = [8, 11];
const LEG_PARTS = [HIPS, [9, 12], [10, 13]];
const BODY = [2, 3, 4, 5, 6, 7, ...LEG_PARTS.flat()];
const MOST_TURN = 0.3; // by how much the shoulders' signed width may differ, in torso lengths
const SAME_PERSON = 0.025; // of the figure's extent: the most that OpenPose's and MediaPipe's joints differ on average
const FEWEST_CHOICES = 4;

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const has = (pose, part) => part.some((n) => pose[n][2]);

// Positive from the front, negative from behind, and near 0 from the side.
function facing(pose) {
  const torso = (distance(pose[NECK], pose[HIPS[0]]) + distance(pose[NECK], pose[HIPS[1]])) / 2;
  return (pose[SHOULDERS[1]][0] - pose[SHOULDERS[0]][0]) / torso;
}

// The poses that have every limb of `own` and face as it does, without the parts of the legs that it lacks.
// The `spare` ones, from the front and from behind, help out a model that has too few such poses.
export function suiting(own, poses, spare) {
  const whole = (pose) => BODY.every((n) => pose[n][2] || !own[n][2]);
  const suits = (pose) => whole(pose) && Math.abs(facing(pose) - facing(own)) < MOST_TURN;
  const all = [...poses, ...spare, ...spare.map(fromBehind)], lists = [poses.filter(suits), all.filter(suits)];
  const chosen = lists.find((list) => list.length >= FEWEST_CHOICES) ?? nearestFacing(own, all.filter(whole));
  const lacking = LEG_PARTS.filter((part) => !has(own, part)).flat();
  return chosen.map((pose) => pose.map(([x, y, present], n) => [x, y, lacking.includes(n) ? 0 : present]));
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
