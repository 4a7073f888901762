// A skeleton in an SVG whose units are pixels, with joints to drag. A pose is 18 of [x, y, present].

export function element(name, attributes = {}, parent = null) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  set(node, attributes);
  parent?.append(node);
  return node;
}

export function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
}

// Whole coordinates are pixel centres, so a box of pixels starts half a pixel before them.
export function rectangle([left, top, right, bottom]) {
  return { x: left - 0.5, y: top - 0.5, width: right - left, height: bottom - top };
}

export function pointIn(svg, event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, y];
}

export class Skeleton {
  constructor(svg, { joints, limbs }, changed) {
    Object.assign(this, { svg, limbs, changed });
    const group = element("g", { class: "skeleton" }, svg);
    this.lines = limbs.map((_, n) =>
      element("line", { class: "limb", stroke: `hsl(${(360 * n) / limbs.length} 85% 52%)` }, group));
    // Lines of no length, so that their round caps keep one size on the screen at any zoom.
    this.dots = joints.map(() => element("line", { class: "joint" }, group));
    this.grips = joints.map((name, n) => {
      const grip = element("line", { class: "grip", tabindex: 0, role: "button", "aria-label": name }, group);
      element("title", {}, grip).textContent = name.replace("_", " ");
      this.listen(grip, n);
      return grip;
    });
  }

  show(pose, box = this.box) {
    this.box = box;
    this.pose = pose.map((joint) => [...joint]);
    set(this.svg, { viewBox: Object.values(rectangle(box)).join(" ") });
    this.pose.forEach((joint, n) => joint[2] || this.move(n, joint));
    this.draw();
  }

  move(n, [x, y]) {
    const [left, top, right, bottom] = this.box;
    this.pose[n].splice(0, 2, Math.min(Math.max(x, left), right - 1), Math.min(Math.max(y, top), bottom - 1));
  }

  draw() {
    const join = (node, a, b) => {
      set(node, { x1: a[0], y1: a[1], x2: b[0] + 1e-3, y2: b[1] });
      node.classList.toggle("missing", !(a[2] && b[2]));
    };
    this.limbs.forEach(([a, b], n) => join(this.lines[n], this.pose[a], this.pose[b]));
    this.pose.forEach((joint, n) => [this.dots[n], this.grips[n]].forEach((node) => join(node, joint, joint)));
  }

  listen(grip, n) {
    const edit = (change) => {
      change();
      this.draw();
      this.changed();
    };
    const toggle = () => edit(() => (this.pose[n][2] = 1 - this.pose[n][2]));
    grip.onpointerdown = (event) => grip.setPointerCapture(event.pointerId);
    grip.onpointermove = (event) => {
      if (grip.hasPointerCapture(event.pointerId)) edit(() => this.move(n, pointIn(this.svg, event)));
    };
    grip.addEventListener("touchstart", (event) => event.preventDefault()); // or the page would scroll
    grip.ondblclick = toggle;
    grip.onkeydown = (event) => {
      const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      const step = (this.box[3] - this.box[1]) / 64;
      if (way) edit(() => this.move(n, way.map((sign, axis) => this.pose[n][axis] + sign * step)));
      else if (event.key === " " || event.key === "Enter") toggle();
      else return;
      event.preventDefault();
    };
  }
}
