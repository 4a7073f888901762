import http.client
import json
import os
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
from tests.web.visitor import Visitor

PHOTO = figure_split("test", (1200, 1600)).photos[20]


@pytest.fixture(scope="module")
def address(guided_run, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("server")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TORCH_HOME": str(scratch), "TMPDIR": str(scratch)}
    command = [sys.executable, "-m", "gpa", "serve", guided_run, "--port", "0"]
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


def test_without_a_detector_upload_drag_click_and_download(address, browser, tmp_path):
    ui = Visitor(browser, address)
    PHOTO.image().save(photo := tmp_path / "me.jpg")
    ui.choose("#photo-file", photo)
    expect(ui.message).to_contain_text("me.jpg: the detector's weights are not available. Drag the joints onto")
    ui.click("#in-photo")
    ui.choose("#source-file", write_openpose(tmp_path / "me.json", PHOTO.pose))
    expect(ui.message).to_contain_text("me.json could not be checked against me.jpg")
    for svg in ("source", "target"):
        np.testing.assert_allclose(ui.pose(svg), PHOTO.pose, atol=0.01)

    before, wrist = ui.result(), PHOTO.pose[7, :2] + (-100, 150)
    ui.drag("target", PHOTO.pose[7], wrist)
    ui.wait()
    np.testing.assert_allclose(ui.pose("target")[7, :2], wrist, atol=5)
    assert ui.result() != before

    chest = PHOTO.pose[[1, 1, 8, 11]].mean(0)
    ui.page.mouse.click(*ui.on_screen("result", chest))
    line, corner = ui.page.wait_for_selector("#lines line", state="attached"), ui.page.locator("#lines").bounding_box()
    end = [float(line.get_attribute(f"{axis}2")) + corner[axis] for axis in "xy"]
    np.testing.assert_allclose(end, ui.on_screen("source", chest), atol=15)
    ui.page.keyboard.press("Escape")
    expect(ui.page.locator("#lines line")).to_have_count(0)

    assert Image.open(ui.download("#save-image", tmp_path / "o.png")).info["Description"] == NOTICE
    np.testing.assert_allclose(read_pose(ui.download("#save-pose", tmp_path / "o.json")), ui.pose("target"), atol=0.01)

    for content, message in ((b"<b>text</b>", ": it is not an image"), (bytes(MAX_UPLOAD + 1), " is larger than 40")):
        (bad := tmp_path / "bad.jpg").write_bytes(content)
        ui.choose("#photo-file", bad)
        expect(ui.message).to_contain_text(f"bad.jpg{message}")
    assert ui.errors == [] and all(url.startswith((address, "data:")) for url in ui.requests)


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
    [
        b"",
        b"[" * 100_000,
        b'{"source": 1}',
        ({"image": "data:,é"}, {}),
        ({"pose": [[5000, 5000, 1]] * 18}, {}),
        ({"size": [0, 0]}, {}),
        ({}, {"target": [[0, 0, 0]] * 18}),
        ({}, {"level": 3, "at": [9, 9]}),
    ],
    ids=range(8),
)
def test_a_bad_request_gets_a_message(address, body):
    figure = json.loads(ask(address, "GET", "/api/start")[1])["figures"][0]
    if isinstance(body, tuple):
        body = json.dumps({"source": figure | body[0], "target": figure["pose"]} | body[1])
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
