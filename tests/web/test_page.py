import http.client
import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from gpa.data import read_pose
from gpa.data.figures import figure_split
from gpa.marking import NOTICE
from gpa.web.guards import MAX_UPLOAD, MAX_WAITING
from tests.datasets import write_openpose
from tests.runs import ROOT

PHOTO = figure_split("test", (1200, 1600)).photos[20]


@pytest.fixture(scope="module")
def address(guided_run, tmp_path_factory):
    yield from serving(guided_run, tmp_path_factory.mktemp("server"))


def serving(guided_run, scratch, *words):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TORCH_HOME": str(scratch), "TMPDIR": str(scratch)}
    command = [sys.executable, "-m", "gpa", "serve", guided_run, "--port", "0", *words]
    with subprocess.Popen(command, cwd=scratch, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[1]
            assert server.poll() is None
        finally:
            server.kill()
    assert not [path for path in scratch.rglob("*") if path.is_file()]  # no upload was kept


def ask(address, method, path, body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
    return (response := connection.getresponse()).status, response.read()


def test_upload_drag_click_and_download(address, browser, tmp_path):
    page, requests, errors = browser.new_page(viewport={"width": 1280, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    result = page.locator("#result image")

    def changes_the_result(action):
        before = result.get_attribute("href")
        action()
        expect(result).not_to_have_attribute("href", before or "", timeout=30_000)

    page.wait_for_selector("#result image[href]")
    PHOTO.image().save(tmp_path / "me.jpg")
    changes_the_result(lambda: page.set_input_files("#photo-file", tmp_path / "me.jpg"))
    expect(page.locator("#message")).to_contain_text("Drag the joints onto the person")
    page.uncheck("#in-photo")
    changes_the_result(lambda: page.set_input_files("#source-file", write_openpose(tmp_path / "me.json", PHOTO.pose)))
    assert float(page.get_attribute('#source [aria-label="neck"]', "x1")) == pytest.approx(
        PHOTO.pose[1, 0] * 0.64, abs=0.5
    )

    expect(result).to_have_attribute("href", re.compile("^data:image/png"), timeout=30_000)

    def on_page(svg, joint):
        script = (
            "e => { const p = new DOMPoint(e.x1.baseVal.value, e.y1.baseVal.value).matrixTransform(e.getScreenCTM()); "
        )
        return np.array(page.eval_on_selector(f'#{svg} [aria-label="{joint}"]', script + "return [p.x, p.y]; }"))

    def drag(start):
        page.mouse.move(*start)
        page.mouse.down()
        page.mouse.move(*(start + np.array([-40, 60])), steps=4)
        page.mouse.up()

    wrist = on_page("target", "left_wrist")
    changes_the_result(lambda: drag(wrist))
    np.testing.assert_allclose(on_page("target", "left_wrist") - wrist, (-40, 60), atol=1)

    chest = {
        svg: (on_page(svg, "neck") * 2 + on_page(svg, "left_hip") + on_page(svg, "right_hip")) / 4
        for svg in ("source", "target")
    }
    boxes = {name: page.locator(f"#{name}").bounding_box() for name in ("target", "result", "lines")}
    page.mouse.click(chest["target"][0] + boxes["result"]["x"] - boxes["target"]["x"], chest["target"][1])
    line = page.wait_for_selector("#lines line", state="attached")
    end = [float(line.get_attribute(f"{axis}2")) + boxes["lines"][axis] for axis in "xy"]
    np.testing.assert_allclose(end, chest["source"], atol=15)

    for button, name in (("#save-image", "o.png"), ("#save-pose", "o.json")):
        with page.expect_download() as download:
            page.click(button)
        download.value.save_as(tmp_path / name)
    assert Image.open(tmp_path / "o.png").info["Description"] == NOTICE
    assert read_pose(tmp_path / "o.json")[:, 2].sum() >= 17

    for content, message in ((b"<b>text</b>", "not an image"), (bytes(MAX_UPLOAD + 1), "larger than 40 MB")):
        (tmp_path / "bad.jpg").write_bytes(content)
        page.set_input_files("#photo-file", tmp_path / "bad.jpg")
        expect(page.locator("#message")).to_contain_text(message)
    changes_the_result(lambda: page.click("#another"))
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert errors == [] and all(url.startswith((address, "data:")) for url in requests)


def test_it_listens_on_loopback_and_refuses_other_sites(address):
    assert urlsplit(address).hostname == "127.0.0.1"
    assert ask(address, "GET", "/api/start")[0] == ask(address, "GET", "/", Sec_Fetch_Site="cross-site")[0] == 200
    for headers in (
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
        {"Host": "other.example"},
    ):
        assert ask(address, "POST", "/api/photo", b"x", **headers)[0] == 403


@pytest.mark.parametrize(
    "body",
    [b"", b"[" * 100_000, b'{"image": 1}', {"image": "data:,é"}, {"source_pose": [[5, 5, 1]] * 18}, {"level": 3}],
)
def test_a_bad_request_gets_a_message(address, body):
    figure = json.loads(ask(address, "GET", "/api/start")[1])["figures"][0]
    if isinstance(body, dict):
        body = json.dumps(
            {"image": figure["image"], "source_pose": figure["pose"], "target_pose": [[0, 0, 0]] * 18} | body
        )
    status, answer = ask(address, "POST", "/api/draw", body)
    assert status == 400 and json.loads(answer)["error"]


def test_the_size_of_uploads_and_the_waiting_work_are_limited(address):
    assert ask(address, "POST", "/api/photo", Content_Length=str(MAX_UPLOAD + 1))[0] == 413
    with ExitStack() as slow:
        for _ in range(2 * MAX_WAITING):
            connection = slow.enter_context(socket.create_connection(("127.0.0.1", urlsplit(address).port)))
            connection.sendall(b"POST /api/photo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
        assert eventually(lambda: ask(address, "POST", "/api/photo", b"x")[0] == 503)
    assert eventually(lambda: ask(address, "POST", "/api/photo", b"x")[0] == 400)


def eventually(condition):
    return any(condition() or time.sleep(0.05) for _ in range(200))
