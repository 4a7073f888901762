"""Uses the page as a person does: with a mouse on a desktop, or with a finger on a phone."""

import base64
import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect

SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 375, "height": 700}}
DROP = """(target, files) => {
  const data = new DataTransfer();
  for (const [name, text] of files) data.items.add(new File([Uint8Array.from(atob(text), x => x.charCodeAt())], name));
  target.dispatchEvent(new DragEvent("drop", { dataTransfer: data, bubbles: true }));
}"""
expect.set_options(timeout=30_000)


class Visitor:
    def __init__(self, browser, address, screen="desktop"):
        self.touch, self.errors, self.requests = screen == "phone", [], []
        self.page = browser.new_page(viewport=SCREENS[screen], has_touch=self.touch, is_mobile=self.touch)
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(address)
        self.session, self.message = self.page.context.new_cdp_session(self.page), self.page.locator("#message")
        self.wait()

    def wait(self):
        """Until the files are read and the result is drawn."""
        self.page.wait_for_selector('body:has(#working[hidden]) #result[aria-busy="false"]')

    def click(self, selector):
        self.page.click(selector)
        self.wait()

    def choose(self, selector, *paths):
        self.page.set_input_files(selector, paths)
        self.wait()

    def drop(self, selector, *paths):
        self.page.eval_on_selector(selector, DROP, [(x.name, base64.b64encode(x.read_bytes()).decode()) for x in paths])
        self.wait()

    def reload(self):
        self.page.reload()
        self.wait()

    def download(self, button, path):
        with self.page.expect_download() as download:
            self.page.click(button)
        download.value.save_as(path)
        return path

    def result(self):
        address = self.page.get_attribute("#result image", "href")
        return Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))

    def joint(self, svg, name):
        return self.page.locator(f'#{svg} [aria-label="{name}"]')

    def pose(self, svg):
        script = "all => all.map(e => [e.x1.baseVal.value, e.y1.baseVal.value, +!e.classList.contains('missing')])"
        return np.array(self.page.eval_on_selector_all(f"#{svg} .grip", script))

    def on_screen(self, svg, point):
        self.page.eval_on_selector(f"#{svg}", "e => e.scrollIntoView({ block: 'nearest' })")
        script = "(e, [x, y]) => { const p = new DOMPoint(x, y).matrixTransform(e.getScreenCTM()); return [p.x, p.y]; }"
        return np.array(self.page.eval_on_selector(f"#{svg}", script, [float(x) for x in point[:2]]))

    def drag(self, svg, start, end):
        """From one point of the photo to another."""
        self.stroke(self.on_screen(svg, start), self.on_screen(svg, end))

    def stroke(self, *points, time=None):
        """Press at the first point of the screen, move through the others, and let go."""
        kinds = (
            ("touchStart", "touchMove", "touchEnd") if self.touch else ("mousePressed", "mouseMoved", "mouseReleased")
        )
        for kind, (x, y) in [(kinds[0], points[0]), *((kinds[1], x) for x in points[1:]), (kinds[2], points[-1])]:
            event = (
                {"touchPoints": [{"x": x, "y": y}] * (kind != "touchEnd")}
                if self.touch
                else {"x": x, "y": y, "button": "left", "clickCount": 1}
            )
            self.session.send(
                f"Input.dispatch{'Touch' if self.touch else 'Mouse'}Event",
                {"type": kind, **event, **({"timestamp": time} if time else {})},
            )
