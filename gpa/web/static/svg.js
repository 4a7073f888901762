// SVG elements whose units are a photo's pixels.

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

export function showBox(svg, box) {
  set(svg, { viewBox: Object.values(rectangle(box)).join(" ") });
}
