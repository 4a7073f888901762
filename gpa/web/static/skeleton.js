// A skeleton in an SVG whose units are pixels, with joints to drag. A pose is 18 of [x, y, present].

import { element, pointIn, set, showBox } from "./svg.js";

const REACH = { mouse: 14, pen: 14, touch: 24 }; // screen pixels within which a press takes the nearest joint
const DOT = 7; // screen pixels within which a press is on a joint, whatever limb passes by
const LIMB_END = 0.3; // the share of a limb at each end that belongs to the joint there
const SLIP = 4; // screen pixels that a press may move, and still be a tap
const DOUBLE_TAP_MS = 450;

// `changed` gets the pose after every change, and `begins` is called once before each edit, for undoing it.
export class Skeleton {
  constructor(svg, { joints, limbs }, changed, begins) {
    Object.assign(this, { svg, limbs, changed, begins, zoom: 1 });
    const group = element("g", { class: "skeleton" }, svg);
    this.lines = limbs.map((_, n) =>
      element("line", { class: "limb", stroke: `hsl(${(360 * n) / limbs.length} 85% 52%)` }, group));
    this.handles = limbs.map(() => element("line", { class: "handle" }, group));
    // Lines of no length, so that their round caps keep one size on the screen at any zoom.
    this.rims = joints.map(() => element("line", { class: "rim" }, group));
    this.dots = joints.map(() => element("line", { class: "joint" }, group));
    this.grips = joints.map((name, n) => {
      const grip = element("line", { class: "grip", tabindex: 0, role: "button", "aria-label": name }, group);
      element("title", {}, grip).textContent = name.replace("_", " ");
      grip.onkeydown = (event) => this.onKey(event, n);
      return grip;
    });
    svg.onpointerdown = (event) => this.onPress(event);
    svg.onpointermove = (event) => this.onDrag(event);
    svg.onpointerup = svg.onpointercancel = (event) => this.onRelease(event);
    // Otherwise the page would scroll.
    svg.addEventListener("touchstart", (event) => this.drag && event.preventDefault(), { passive: false });
  }

  show(pose, box) {
    const sameView = String(box) === String(this.box);
    this.box = box;
    this.pose = pose.map((joint) => [...joint]);
    this.pose.forEach((joint, n) => joint[2] || this.move(n, joint));
    this.look(sameView ? this.centre : undefined);
    this.draw();
  }

  // Shows the whole box, or zoomed in, the part around the joint that was last touched.
  look(around = this.pose[this.last ?? 0]) {
    const [left, top, right, bottom] = this.box, width = (right - left) / this.zoom, height = (bottom - top) / this.zoom;
    const x = clamp(around[0] - width / 2, left, right - width), y = clamp(around[1] - height / 2, top, bottom - height);
    this.centre = [x + width / 2, y + height / 2];
    showBox(this.svg, [x, y, x + width, y + height]);
  }

  zoomTo(zoom) {
    this.zoom = zoom;
    this.look();
  }

  scale(factor) {
    const middle = [0, 1].map((axis) => this.pose.reduce((sum, joint) => sum + joint[axis], 0) / this.pose.length);
    this.begins();
    this.edit(() => this.pose.forEach((joint) => middle.forEach((at, axis) => (joint[axis] = at + (joint[axis] - at) * factor))));
  }

  move(n, [x, y]) {
    const [left, top, right, bottom] = this.box;
    this.pose[n].splice(0, 2, clamp(x, left, right - 1), clamp(y, top, bottom - 1));
  }

  edit(change) {
    change();
    this.draw();
    this.changed(this.pose.map((joint) => [...joint]));
  }

  toggle(n) {
    this.begins();
    this.edit(() => (this.pose[n][2] = 1 - this.pose[n][2]));
  }

  draw() {
    const join = (nodes, a, b) => nodes.forEach((node) => {
      set(node, { x1: a[0], y1: a[1], x2: b[0] + 1e-3, y2: b[1] });
      node.classList.toggle("missing", !(a[2] && b[2]));
    });
    this.limbs.forEach(([a, b], n) => join([this.lines[n], this.handles[n]], this.pose[a], this.pose[b]));
    this.pose.forEach((joint, n) => join([this.rims[n], this.dots[n], this.grips[n]], joint, joint));
  }

  // What a press takes: the nearest joint; on a limb, the whole figure; failing both, a zoomed view.
  // On a small screen a limb is shorter than a finger's reach, so its middle counts before the joints around it.
  pressed(event, pixel) {
    const point = pointIn(this.svg, event), reach = (REACH[event.pointerType] ?? REACH.mouse) * pixel;
    const distances = this.pose.map(([x, y]) => Math.hypot(x - point[0], y - point[1]));
    const nearest = Math.min(...distances);
    const onLimb = this.limbs.some((limb) => {
      const [a, b] = limb.map((n) => this.pose[n]), { along, across } = beside(point, a, b);
      return a[2] && b[2] && along > LIMB_END && along < 1 - LIMB_END && across < Math.min(nearest / 2, reach);
    });
    if (nearest <= (onLimb ? DOT * pixel : reach)) return { kind: "joint", joint: distances.indexOf(nearest) };
    return { kind: onLimb || event.target.matches(".handle") ? "figure" : this.zoom > 1 ? "view" : null, joint: null };
  }

  onPress(event) {
    if (this.drag || this.svg.classList.contains("bare")) return;
    const pixel = 1 / this.svg.getScreenCTM().a, { kind, joint } = this.pressed(event, pixel);
    if (!kind) return;
    const pose = this.pose.map((x) => [...x]);
    this.drag = { id: event.pointerId, kind, joint, pixel, pose, centre: this.centre, from: [event.clientX, event.clientY] };
    this.last = joint ?? this.last;
    this.svg.setPointerCapture(event.pointerId);
  }

  onDrag(event) {
    const drag = this.drag;
    if (drag?.id !== event.pointerId) return;
    const way = [event.clientX - drag.from[0], event.clientY - drag.from[1]];
    if (!drag.moved && Math.hypot(...way) < SLIP) return;
    if (!drag.moved && drag.kind !== "view") this.begins();
    drag.moved = true;
    const shifted = ([x, y], sign = 1) => [x + sign * way[0] * drag.pixel, y + sign * way[1] * drag.pixel];
    if (drag.kind === "view") this.look(shifted(drag.centre, -1));
    else if (drag.kind === "figure") this.edit(() => (this.pose = drag.pose.map((x) => [...shifted(x), x[2]])));
    else this.edit(() => this.place(drag.joint, shifted(drag.pose[drag.joint])));
  }

  onRelease(event) {
    if (this.drag?.id !== event.pointerId) return;
    const { joint, moved } = this.drag, before = this.tap;
    this.drag = null;
    this.tap = joint !== null && !moved && event.type === "pointerup" ? { joint, time: event.timeStamp } : null;
    if (this.tap && before?.joint === joint && event.timeStamp - before.time < DOUBLE_TAP_MS) {
      this.tap = null;
      this.toggle(joint);
    }
  }

  onKey(event, n) {
    const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const step = (this.box[3] - this.box[1]) / 64 / this.zoom;
    if (way) {
      this.begins();
      this.edit(() => this.place(n, way.map((sign, axis) => this.pose[n][axis] + sign * step)));
    } else if (event.key === " " || event.key === "Enter") this.toggle(n);
    else return;
    event.preventDefault();
  }

  // A hidden joint that is put somewhere is meant to show.
  place(n, point) {
    this.move(n, point);
    this.pose[n][2] = 1;
  }
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Where a point lies by the line from a to b: along it from 0 to 1, and how far from it.
function beside([x, y], a, b) {
  const dx = b[0] - a[0], dy = b[1] - a[1], length = Math.hypot(dx, dy);
  const along = ((x - a[0]) * dx + (y - a[1]) * dy) / length ** 2;
  return { along, across: Math.abs((x - a[0]) * dy - (y - a[1]) * dx) / length };
}
