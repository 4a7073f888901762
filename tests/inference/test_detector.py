import json
import os
from unittest.mock import patch

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.models import detection
from torchvision.models.detection.roi_heads import heatmaps_to_keypoints

from gpa.data import read_pairs, read_pose
from gpa.data.figures import figure_split
from gpa.data.poses.pose import JOINTS, points_of, prominence
from gpa.errors import UserError
from gpa.evaluation.pair_metrics import correct_keypoints
from gpa.evaluation.protocols import PROTOCOLS
from gpa.inference.detector import Detector, to_poses
from tests.runs import gpa
from tests.videos import write_clip

PHOTO = figure_split("test", (240, 320)).photos[0]


def test_peaks_decoded_by_torchvision_land_on_their_pixels_under_their_names():
    names = detection.KeypointRCNN_ResNet50_FPN_Weights.COCO_V1.meta["keypoint_names"]
    maps = torch.zeros(2, 17, 56, 56)
    for n, name in enumerate(names):
        maps[:, n, 2 * n, 50 - n] = 1 if name == "left_ear" else 9
    points, logits = heatmaps_to_keypoints(maps, torch.tensor([[10.0, 20, 66, 76]] * 2))
    (pose,) = to_poses(
        {"scores": torch.tensor([0.9, 0.2]), "keypoints": points, "keypoints_scores": logits}, np.ones(2), 0.7
    )
    for n, name in enumerate(names):
        assert pose[JOINTS.index(name), :2].tolist() == ([0, 0] if name == "left_ear" else [60 - n, 20 + 2 * n])


def test_the_real_network_runs_from_a_weights_file(files):
    network = detection.keypointrcnn_resnet50_fpn(weights=None, weights_backbone=None)
    for layer in network.backbone.body.modules():
        if hasattr(layer, "bn3"):
            torch.nn.init.zeros_(layer.bn3.weight)  # or random features would overflow
    network.roi_heads.box_predictor.cls_score.bias.data = torch.tensor([0.0, 5])
    network.roi_heads.keypoint_predictor.kps_score_lowres.bias.data.fill_(9)
    # As released: without the counters of ordinary batch norms, and without module versions.
    torch.save({name: x for name, x in network.state_dict().items() if "num_batches" not in name}, "w.pth")
    assert gpa("detect", "photo.png", "-o", "found", "--detector-weights", "w.pth") is None
    pose = read_pose("found/photo_keypoints.json")
    assert pose[:, 2].all() and ((pose[:, :2] >= -1) & (pose[:, :2] <= (240, 320))).all()
    torch.save({"x": torch.ones(1)}, "w.pth")
    assert "does not hold the Keypoint R-CNN" in gpa("detect", "photo.png", "-o", "new", "--detector-weights", "w.pth")


@pytest.fixture
def finds(monkeypatch):
    """Stands in for the trained network: it finds the people in this list, scaled to the image."""
    people = [PHOTO.pose]
    monkeypatch.setattr(Detector, "people", lambda _, x: [p * (x.width / 240, x.height / 320, 1) for p in people])
    return people


def test_commands_detect_what_they_are_not_given(guided_run, files, finds):
    (files / "photo_keypoints.json").unlink()
    write_clip(files / "clips/a.mp4")
    (files / "clips/a.json").unlink()
    assert gpa("morph", guided_run, "--source", "photo.png", "--target", "photo.png", "-o", "o.png") is None
    assert gpa("animate", guided_run, "--source", "photo.png", "--poses", "clips/a.mp4", "-o", "o.gif") is None
    assert gpa("data", "import-video", "clips", "-o", "set", "--size", "64x32") is None
    assert len(read_pairs("set", "train")) == 8 * 7
    finds.clear()
    assert "photo.png: no person was found" in gpa(
        "morph", guided_run, "--source", "photo.png", "--target", "photo.png", "-o", "p.png"
    )


def test_detecting_beside_plain_photos_makes_a_dataset_and_keeps_what_is_there(files, finds):
    for outfit in "ab":
        (files / "photos" / outfit).mkdir(parents=True)
        for name in ("1.jpg", "2.png"):
            PHOTO.image().save(files / "photos" / outfit / name)
    (files / "photos/a/1_keypoints.json").write_text(mine := json.dumps({"people": [{"pose_keypoints_2d": [9] * 54}]}))
    assert gpa("detect", "photos", "-o", "photos") is None
    assert (files / "photos/a/1_keypoints.json").read_text() == mine
    assert len(read_pairs("photos", "train")) == len(read_pairs("photos", "test")) == 2
    assert "1_keypoints.json exists" in gpa("detect", "photos", "-o", "photos", "--overwrite")
    finds[0] = PHOTO.pose + np.float32([5, 0, 0])
    os.utime("photos/b/1_keypoints.json", (0, 0))  # the photo was replaced since
    assert gpa("detect", "photos", "-o", "photos") is None
    assert [round(read_pose(f"photos/b/{n}_keypoints.json")[0, 0] - PHOTO.pose[0, 0]) for n in (1, 2)] == [5, 0]


def test_mediapipe_finds_a_drawn_figure_with_its_mask_at_any_size(bundle):
    detector = Detector(bundle, torch.device("cpu"))
    for size in ((241, 323), (1500, 2000)):
        photo = figure_split("test", size).photos[0]
        pose = max(detector.people(image := photo.image()), key=prominence)
        assert np.nanmedian(np.linalg.norm(points_of(pose) - photo.pose[:, :2], axis=1)) < 0.05 * size[1]
        mask = np.asarray(Image.fromarray(detector.mask(image, pose)[0]).resize(size)) > 0.5
        figure = (np.asarray(image) < 250).any(2)
        assert (mask & figure).sum() > 0.5 * (mask | figure).sum()
    assert detector.people(Image.new("RGB", (50, 50))) == [] and detector.mask(image, pose * (0.2, 0.2, 1))[0] is None


def test_a_machine_without_a_display_is_told_which_library_it_lacks(tmp_path):
    with patch("loky.ProcessPoolExecutor") as worker, pytest.raises(UserError, match=r"libGL\.so\.1.*Install libgl1"):
        worker().submit().result.side_effect = ImportError("libGL.so.1: cannot open shared object file")
        Detector(tmp_path / "pose.task", torch.device("cpu")).people(PHOTO.image())


def test_mediapipe_is_as_accurate_as_measured_on_real_photos(bundle, samples):
    photos = list(
        dict.fromkeys(
            x for pair in read_pairs(samples / "deepfashion-mini", "test") for x in (pair.source, pair.target)
        )
    )
    detector, joints = Detector(bundle, torch.device("cpu")), [0, *range(2, 14)]
    found = [(max(people, key=prominence), x.pose) for x in photos if (people := detector.people(x.image()))]
    errors = np.array([np.linalg.norm(points_of(a) - points_of(b), axis=1)[joints] for a, b in found])
    assert len(found) >= 95 and (errors[~np.isnan(errors)] < 0.05 * 256).mean() >= 0.9


def test_photos_alone_are_morphed_and_scored_and_a_wrong_bundle_is_named(guided_run, bundle, files):
    (files / "photo_keypoints.json").unlink()
    words = "morph", guided_run, "--source", "photo.png", "--target", "photo.png", "--frame", "photo", "-o", "o.png"
    assert gpa(*words, "--detector-weights", bundle) is None
    assert Image.open("o.png").tobytes() == Image.open("photo.png").tobytes()
    (files / "bad.task").write_text("x")
    assert "--detector-weights=bad.task: MediaPipe failed" in gpa(*words, "--detector-weights", "bad.task")
    assert (
        gpa(
            "evaluate",
            f"checkpoint={guided_run}",
            "out=.",
            "max_pairs=2",
            "metrics=[pck]",
            f"weights.detector={bundle}",
        )
        is None
    )
    baselines = json.loads((files / "metrics.json").read_text())["baselines"]
    assert baselines["real_vs_real"]["pck"] > baselines["blank"]["pck"] == 0


def test_pck_counts_joints_within_half_the_heads_box():
    head = np.ptp(PHOTO.pose[[0, 1, 14, 15, 16, 17], :2], axis=0)
    found = PHOTO.pose.copy()
    found[3, :2] += 0.45 * head
    found[4, 0] += 0.55 * head[0]
    found[7] = 0
    view = PROTOCOLS["patn"].view(PHOTO.image(), PHOTO.framing)
    assert correct_keypoints(lambda _: [found], [view], view, PHOTO.pose) == [16 / 18]


def test_a_small_person_in_a_large_frame_is_found(bundle, samples):
    photo = Image.open(sorted((samples / "unpaired-photos/image").iterdir())[2]).resize((215, 345))
    frame = Image.new("RGB", (1920, 1080), (120, 130, 120))
    frame.paste(photo, (1300, 500))
    detector = Detector(bundle, torch.device("cpu"))
    found, in_crop = (max(detector.people(x), key=prominence) for x in (frame, photo))
    assert np.nanmedian(abs(points_of(found) - points_of(in_crop) - (1300, 500))) < 5


def test_two_people_who_touch_are_told_apart(bundle, samples):
    detector, files = Detector(bundle, torch.device("cpu")), sorted((samples / "unpaired-photos/image").iterdir())
    for n, m in ((2, 4), (3, 6), (13, 14)):
        photos = [np.asarray(Image.open(files[x])) for x in (n, m)]
        both = np.minimum(
            *(np.pad(x, ((0, 0), pad, (0, 0)), "edge") for x, pad in zip(photos, ((0, 108), (108, 0)), strict=True))
        )
        found = sorted(detector.people(Image.fromarray(both)), key=lambda pose: pose[1, 0])
        for photo, pose, shift in zip(photos, found, (0, 108), strict=True):
            alone = detector.people(Image.fromarray(photo))[0]
            assert np.nanpercentile(abs(points_of(pose) - points_of(alone) - (shift, 0)), 90) < 0.05 * len(photo)
