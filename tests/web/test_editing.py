"""The page on a desktop and on a phone, with the real detector. `gpa morph` and the drawn figures are its oracles."""

import json
import socket
import threading

import numpy as np
import pytest
import uvicorn
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo
from playwright.sync_api import expect

import gpa
from gpa.data import read_pose
from gpa.data.figures import figure_split
from gpa.web.app import make_app
from tests import runs
from tests.datasets import write_openpose
from tests.web.visitor import SCREENS, Visitor

SIZE = 300, 400
ME, ME_LATER, OTHER = (figure_split("test", SIZE).photos[n] for n in (0, 1, 4))
on_a_phone = pytest.mark.parametrize("ui", ["phone"], indirect=True)


@pytest.fixture(scope="module")
def model(guided_run, bundle):
    return gpa.load(guided_run, detector_weights=bundle)


@pytest.fixture(scope="module")
def address(model):
    server = uvicorn.Server(uvicorn.Config(make_app(model), log_config=None))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/"
        server.should_exit = True
        thread.join()


@pytest.fixture
def ui(request, browser, address):
    visitor = Visitor(browser, address, getattr(request, "param", "desktop"))
    yield visitor
    assert visitor.errors == []
    visitor.page.close()


def files_of(figure, folder, name):
    figure.image().save(folder / f"{name}.png")
    return folder / f"{name}.png", write_openpose(folder / f"{name}_keypoints.json", figure.pose)


@pytest.fixture
def me(tmp_path):
    return files_of(ME, tmp_path, "me")


def difference(a, b):
    return abs(np.asarray(a.convert("RGB"), float) - np.asarray(b.convert("RGB"))).mean()


def colour_at(image, pose, joints):
    x, y = pose[joints, :2].mean(0).round().astype(int)
    return np.asarray(image.convert("RGB"), float)[y - 8 : y + 9, x - 8 : x + 9].mean((0, 1))


def test_the_result_is_the_figure_in_the_new_pose(ui, me, tmp_path):
    ui.choose("#photo-file", *me)
    ui.choose("#target-file", *files_of(ME_LATER, tmp_path, "later"))
    for _ in ("in the photo", "the model's own picture"):
        left, top, width, height = map(float, ui.page.get_attribute("#result", "viewBox").split())
        result, pose = ui.result().resize((round(width), round(height))), ui.pose("target") - (left, top, 0)
        for part in ([1, 8, 11], [8, 9], [11, 12]):
            truth = colour_at(ME_LATER.image(), ME_LATER.pose, part)
            assert abs(colour_at(result, pose, part) - truth).max() < abs(truth - 128).max() / 2
        ui.click("#in-photo")


@on_a_phone
def test_a_photo_opens_in_its_own_pose_and_only_the_new_pose_moves_the_person(ui, me):
    ui.choose("#photo-file", me[0])
    assert 0 < np.median(abs(ui.pose("source") - ME.pose)[:, :2]) < 20
    np.testing.assert_array_equal(ui.pose("target"), ui.pose("source"))
    assert difference(ui.result(), ME.image()) < 1

    ui.choose("#source-file", me[1])
    ui.drag("source", ME.pose[4], ME.pose[4] + (20, 40, 0))
    expect(ui.message).to_contain_text("corrects where the joints were detected")
    ui.wait()
    assert np.flatnonzero(abs(ui.pose("source") - ME.pose).max(1) > 1).tolist() == [4]
    assert difference(ui.result(), ME.image()) < 1
    ui.click("#undo")

    thigh = ME.pose[[8, 9]].mean(0)
    ui.drag("target", thigh, np.add(thigh, (30, 0, 0)))
    ui.wait()
    np.testing.assert_allclose(ui.pose("target") - ME.pose, [(30, 0, 0)] * 18, atol=1)
    moved = Image.fromarray(np.roll(ME.image(), 30, 1))
    assert difference(ui.result(), moved) < difference(ME.image(), moved) / 4


def test_a_pose_and_garments_from_other_photos_give_what_the_command_gives(ui, me, model, monkeypatch, tmp_path):
    other, later = files_of(OTHER, tmp_path, "other"), files_of(ME_LATER, tmp_path, "later")
    later[1].unlink()
    cut_out, credit = ME.image(), PngInfo()
    cut_out.putalpha(Image.fromarray((np.asarray(cut_out) < 250).any(2)))
    credit.add_text("Copyright", "Me")
    kept = {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), "dpi": (254, 254)}
    cut_out.save(me[0], pnginfo=credit, **kept)
    ui.drop("body", *me)
    ui.drop("#target", later[0])
    own = ui.result()
    ui.choose("#top-file", *other)
    ui.drop("#bottom-file", *other)
    ui.click("#no-top")
    np.testing.assert_allclose(ui.pose("source"), ME.pose, atol=0.01)

    monkeypatch.setattr("gpa.cli.posing.open_model", lambda _: model)
    words = "--source", me[0], "--target", later[0], "--bottom", other[0], "--frame", "photo"
    assert runs.gpa("morph", "MODEL", *words, "-o", tmp_path / "command.png") is None
    saved = Image.open(ui.download("#save-image", tmp_path / "page.png"))
    command = Image.open(tmp_path / "command.png")
    assert difference(saved, command) < 0.1 < difference(saved, own) / 10
    assert saved.mode == own.mode == "RGBA" and difference(saved.getchannel("A"), command.getchannel("A")) < 0.1
    assert saved.info == command.info and saved.info.items() > (kept | {"Copyright": "Me"}).items()


@on_a_phone
def test_no_work_is_lost_and_messages_name_the_file_and_move_nothing(ui, me, tmp_path):
    Image.new("RGB", (64, 48), "teal").save(wall := tmp_path / "wall.png")
    (text := tmp_path / "<b>notes.txt").write_text("hello")
    ui.choose("#photo-file", *me)
    ui.click("#in-photo")
    ui.click("#another")
    work, layout = (ui.pose("source"), ui.pose("target"), ui.result()), "e => [e.offsetTop, document.body.offsetHeight]"
    place = ui.page.eval_on_selector("main", layout)
    for mistake, message, undone in (
        (lambda: ui.choose("#photo-file", wall), "wall.png: no person was found", True),
        (lambda: ui.click("#figures button"), None, True),
        (lambda: ui.choose("#source-file", files_of(OTHER, tmp_path, "x")[1]), "x_keypoints.json does not match", True),
        (lambda: ui.drop("#target", wall), "wall.png: no person was found", False),
        (lambda: ui.choose("#top-file", wall), "wall.png: no person was found", False),
        (lambda: ui.drop("body", text), "<b>notes.txt: ", False),
    ):
        mistake()
        expect(ui.message).to_contain_text(message) if message else expect(ui.message).to_be_hidden()
        assert ui.page.eval_on_selector("main", layout) == place
        if undone:
            ui.click("#undo")
        np.testing.assert_array_equal([ui.pose("source"), ui.pose("target")], work[:2])
        assert ui.result() == work[2]
    ui.click("#message button")
    expect(ui.message).to_be_hidden()
    names = ui.page.locator("main button:visible, main .button").all_inner_texts()
    assert len(set(filter(None, names))) == len(list(filter(None, names)))
    assert ui.page.evaluate("document.documentElement.scrollWidth") <= ui.page.viewport_size["width"]


def test_while_a_result_is_drawn_every_button_acts_on_the_current_work(ui, tmp_path):
    held, shown = [], ui.result()
    ui.page.route("**/api/draw", lambda route: route.continue_() if held else held.append(route))
    ui.page.click("#figures button:nth-child(2)")
    ui.page.click("#same")
    np.testing.assert_array_equal(ui.pose("target"), own := ui.pose("source"))
    ui.drag("target", own[4], own[4] + (30, 50, 0))
    dragged, saved = ui.pose("target"), Image.open(ui.download("#save-image", tmp_path / "o.png"))
    assert ui.result() == shown and abs(dragged - own).max() > 40  # the first request is still held
    ui.reload()
    np.testing.assert_array_equal(ui.pose("target"), dragged)
    assert difference(saved, ui.result()) == 0 < difference(saved, shown)


def test_after_a_reload_a_photo_is_saved_at_its_own_size_or_its_file_is_asked_for(ui, me, tmp_path):
    large, photo = figure_split("test", (900, 1200)).photos[0], tmp_path / "large.jpg"
    large.image().save(photo)
    ui.choose("#photo-file", photo)
    ui.reload()
    assert (first := Image.open(ui.download("#save-image", tmp_path / "1.jpg"))).size == (900, 1200)

    photo.write_bytes(photo.read_bytes() + bytes(6_000_000))  # more than a tab stores
    ui.choose("#photo-file", photo)
    ui.reload()
    with ui.page.expect_file_chooser():
        ui.click("#save-image")
    expect(ui.message).to_contain_text("large.jpg was too large to keep")
    ui.choose("#original-file", me[0])
    expect(ui.message).to_contain_text("me.png is not large.jpg")
    with ui.page.expect_download() as download:
        ui.choose("#original-file", photo)
    assert download.value.suggested_filename == "large-generated.jpg"
    assert difference(Image.open(download.value.path()), first) == 0


def test_another_pose_has_the_photos_limbs_and_faces_as_it_does(ui, tmp_path):
    def without(pose, joints):
        return pose * ~np.isin(range(18), joints)[:, None]

    def half_and_from_behind(route):
        half, behind = without(ME.pose, [9, 10, 12, 13]), ME.pose * (-1, 1, 1)
        route.fulfill(json=route.fetch().json() | {"poses": [half.tolist(), behind.tolist()] * 4})

    ui.page.route("**/api/start", half_and_from_behind)
    ui.reload()
    seen = set()
    for _ in range(3):
        ui.click("#another")
        seen.add((pose := ui.pose("target")).tobytes())
        assert pose[:14, 2].all() and pose[2, 0] < pose[5, 0]
    assert len(seen) == 3
    ui.choose("#source-file", write_openpose(tmp_path / "cut.json", without(ui.pose("source"), [10, 13])))
    ui.click("#another")
    assert np.flatnonzero(ui.pose("target")[:14, 2] == 0).tolist() == [10, 13]


def test_another_pose_keeps_the_hands_in_the_photo(ui):
    wide, narrow = ME.pose.copy(), ME.pose.copy()
    wide[[4, 7], 0] = -SIZE[0], 2 * SIZE[0]
    narrow[[4, 7], :2] = ME.pose[[8, 11], :2]
    poses = {"poses": [wide.tolist(), narrow.tolist()] * 4}
    ui.page.route("**/api/start", lambda route: route.fulfill(json=route.fetch().json() | poses))
    ui.reload()
    for _ in range(2):
        ui.click("#another")
        assert np.ptp((pose := ui.pose("target"))[[4, 7], 0]) < 2 * np.ptp(pose[[2, 5], 0])


@pytest.mark.parametrize("ui", SCREENS, indirect=True)
def test_joints_hide_show_move_together_and_are_undone_and_kept(ui):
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
        ui.click("#undo")
    np.testing.assert_allclose(ui.pose("source"), first, atol=1e-3)

    limb = ui.on_screen("source", (first[1] + first[8]) / 2)
    ui.stroke(limb, limb + 10, limb + 20)
    shift = (ui.pose("source") - first)[:, :2]
    assert shift.min() > 10 and np.ptp(shift) < 0.01
    ui.click("#smaller")
    edited = ui.pose("source")
    np.testing.assert_allclose(np.ptp(edited, axis=0)[:2], np.ptp(first, axis=0)[:2] / 1.08, rtol=1e-3)
    ui.page.select_option("#source-zoom", "2")
    assert ui.page.get_attribute("#source", "viewBox").split()[3] == "192"
    ui.reload()
    np.testing.assert_allclose(ui.pose("source"), edited, atol=1e-3)


def test_keypoints_go_with_their_photo(ui, me, tmp_path):
    two = write_openpose(tmp_path / "two.json", ME.pose, ME.pose * (0.3, 0.3, 1))
    for give in (
        lambda: ui.drop("body", two, me[0]),
        lambda: [ui.page.set_input_files(*x) for x in (("#photo-file", me[0]), ("#source-file", two))],
    ):
        ui.click("#figures button")
        give()
        expect(ui.message).to_contain_text("two.json: it shows 2 people")
        np.testing.assert_allclose(ui.pose("source"), ME.pose, atol=0.01)
    ui.choose("#source-file", write_openpose(tmp_path / "other.json", ME.pose * (9, 9, 1)))
    expect(ui.message).to_contain_text("lie outside")
    np.testing.assert_allclose(read_pose(ui.download("#save-source", tmp_path / "own.json")), ME.pose, atol=0.01)


def test_a_saved_pose_loads_the_same_and_a_failed_draw_is_stale(ui, tmp_path):
    ui.drag("target", thigh := ui.pose("target")[[8, 9]].mean(0), np.add(thigh, (15, 0, 0)))
    ui.wait()
    before, picture, saved = ui.pose("target"), ui.result(), ui.download("#save-pose", tmp_path / "pose.json")
    ui.page.route("**/api/draw", lambda route: route.fulfill(status=400, body=json.dumps({"error": "no luck"})))
    ui.click("#another")
    expect(ui.page.locator("#stale")).to_be_visible()
    ui.click("#save-image")
    expect(ui.message).to_contain_text("no luck")
    ui.page.unroute("**/api/draw")
    ui.choose("#target-file", saved)
    expect(ui.page.locator("#stale, #messages p").locator("visible=true")).to_have_count(0)
    np.testing.assert_allclose(ui.pose("target"), before, atol=0.01)
    assert difference(ui.result(), picture) < 0.1


def test_the_commands_warnings_and_a_failed_start_are_shown(ui, tmp_path):
    ui.click("#in-photo")
    ui.choose("#target-file", write_openpose(tmp_path / "behind.json", ME.pose * (-1, 1, 1) + (SIZE[0], 0, 0)))
    expect(ui.message).to_contain_text("The target pose turns the person")
    expect(ui.message).to_contain_text("or switch “In the photo” off.")
    ui.click("#in-photo")
    ui.drag("target", thigh := ui.pose("target")[[8, 9]].mean(0), np.add(thigh, (120, 0, 0)))
    expect(ui.page.locator("#verdict")).to_contain_text("The target pose reaches outside")
    ui.click("#fit")
    expect(ui.page.locator("#verdict")).to_be_hidden()
    posed = ui.pose("target")
    ui.page.route("**/api/start", lambda route: route.abort())
    ui.page.reload()
    expect(ui.message).to_contain_text("The page could not start. The server does not answer.")
    ui.page.unroute("**/api/start")
    ui.reload()
    assert (ui.pose("target") == posed).all()
