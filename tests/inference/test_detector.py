import json

import numpy as np
import pytest
import torch
from torchvision.models import detection
from torchvision.models.detection.roi_heads import heatmaps_to_keypoints

from gpa.data import read_pairs, read_pose
from gpa.data.figures import figure_split
from gpa.data.poses.pose import JOINTS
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
