"""The page's editing, by mouse and by touch, with the real detector."""

import json
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from gpa.data import read_pose
from gpa.data.figures import figure_split
from tests.datasets import write_openpose
from tests.web.test_page import eventually, serving

PHOTO = figure_split("test", (900, 1200)).photos[0]
DROP = """([files]) => {
  const data = new DataTransfer();
  for (const [name, bytes] of files) data.items.add(new File([new Uint8Array(bytes)], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer: data, bubbles: true }));
}"""
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def address(guided_run, bundle, tmp_path_factory):
    yield from serving(guided_run, tmp_path_factory.mktemp("server"), "--detector-weights", bundle)


class Page:
    def __init__(self, browser, address, touch=False):
        size = {"width": 700, "height": 1400} if touch else {"width": 1280, "height": 800}
        self.page, self.touch, self.errors = browser.new_page(viewport=size, has_touch=touch), touch, []
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.goto(address)
        self.page.wait_for_selector("#result image[href]")
        self.session = self.page.context.new_cdp_session(self.page)

    def joint(self, svg, name):
        return self.page.locator(f'#{svg} [aria-label="{name}"]')

    def pose(self, svg):
        script = "all => all.map(e => [e.x1.baseVal.value, e.y1.baseVal.value, +!e.classList.contains('missing')])"
        return np.array(self.page.eval_on_selector_all(f"#{svg} .grip", script))

    def on_screen(self, svg, point):
        script = "(e, [x, y]) => { const p = new DOMPoint(x, y).matrixTransform(e.getScreenCTM()); return [p.x, p.y]; }"
        return np.array(self.page.eval_on_selector(f"#{svg}", script, list(point[:2])))

    def stroke(self, *points, time=None):
        """Press at the first point, move through the others, and let go."""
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

    def drop(self, *paths):
        self.page.evaluate(DROP, [[(path.name, list(path.read_bytes())) for path in paths]])

    def download(self, button, path):
        with self.page.expect_download() as download:
            self.page.click(button)
        download.value.save_as(path)
        return path


@pytest.mark.parametrize("touch", [False, True])
def test_joints_hide_show_move_together_and_are_undone_and_kept(address, browser, touch):
    ui = Page(browser, address, touch)
    first = ui.pose("source")
    wrist, nose = (ui.on_screen("source", first[n]) for n in (4, 0))
    for time in (1e9, 1e9 + 0.2):
        ui.stroke(wrist, time=time)
    expect(ui.joint("source", "right_wrist")).to_have_class("grip missing")
    ui.stroke(wrist, wrist + 10, wrist + 20)
    expect(ui.joint("source", "right_wrist")).to_have_class("grip")
    ui.stroke(nose, nose + 10, nose + 20)
    assert np.flatnonzero(abs(ui.pose("source") - first).max(1) > 1).tolist() == [0, 4]  # the nose, and no eye
    for _ in range(3):
        ui.page.click("#undo")
    np.testing.assert_allclose(ui.pose("source"), first, atol=1e-3)

    limb = ui.on_screen("source", (first[1] + first[8]) / 2)
    ui.stroke(limb, limb + 10, limb + 20)
    shift = (ui.pose("source") - first)[:, :2]
    assert shift.min() > 10 and np.ptp(shift) < 0.01
    ui.page.click("#smaller")
    edited = ui.pose("source")
    np.testing.assert_allclose(np.ptp(edited, axis=0)[:2], np.ptp(first, axis=0)[:2] / 1.08, rtol=1e-3)
    ui.page.select_option("#zoom", "2")
    assert ui.page.get_attribute("#source", "viewBox").split()[3] == "192"
    assert eventually(lambda: ui.page.evaluate("Object.values(sessionStorage)[0]").count(f"{edited[0, 0]:.4f}"[:-2]))
    ui.page.reload()
    ui.page.wait_for_selector("#result image[href]")
    np.testing.assert_allclose(ui.pose("source"), edited, atol=1e-3)
    assert ui.errors == []


def test_a_dropped_photo_is_reposed_at_its_own_size_and_keypoints_go_with_their_photo(address, browser, tmp_path):
    ui = Page(browser, address)
    page = ui.page
    PHOTO.image().save(photo := tmp_path / "me.jpg")
    ui.drop(photo)
    expect(page.locator("#result image")).to_have_attribute("href", re.compile("^data:image/jpeg"))
    assert Image.open(ui.download("#save-image", tmp_path / "o.jpg")).size == (900, 1200)
    assert 0 < np.median(abs(read_pose(ui.download("#save-source", tmp_path / "own.json")) - PHOTO.pose)[:, :2]) < 60

    two = write_openpose(tmp_path / "two.json", PHOTO.pose, PHOTO.pose * (0.3, 0.3, 1))
    for give in (
        lambda: ui.drop(two, photo),
        lambda: [page.set_input_files(*x) for x in (("#photo-file", photo), ("#source-file", two))],
    ):
        page.click("#figures button")
        give()
        expect(page.locator("#message")).to_contain_text("2 people")
        np.testing.assert_allclose((placed := ui.pose("source"))[:, :2], PHOTO.pose[:, :2] * 1024 / 1200, atol=0.5)
    page.set_input_files("#source-file", write_openpose(tmp_path / "other.json", PHOTO.pose * (9, 9, 1)))
    expect(page.locator("#message")).to_contain_text("lie outside")
    np.testing.assert_array_equal(ui.pose("source"), placed)
    assert ui.errors == []


def test_a_saved_pose_loads_the_same_a_failed_draw_is_stale_and_escape_clears_the_lines(address, browser, tmp_path):
    ui = Page(browser, address)
    page = ui.page
    before, picture = ui.pose("target"), page.get_attribute("#result image", "href")
    saved = ui.download("#save-pose", tmp_path / "pose.json")
    page.route("**/api/draw", lambda route: route.fulfill(status=400, body=json.dumps({"error": "no luck"})))
    page.click("#another")
    expect(page.locator("#stale")).to_be_visible()
    expect(page.locator("#save-image")).to_be_disabled()
    page.unroute("**/api/draw")
    page.set_input_files("#target-file", saved)
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator("#message")).to_be_hidden()
    np.testing.assert_allclose(ui.pose("target"), before, atol=0.01)
    assert page.get_attribute("#result image", "href") == picture
    page.click("#result")
    page.wait_for_selector("#lines line", state="attached")
    page.keyboard.press("Escape")
    expect(page.locator("#lines line")).to_have_count(0)
