import hashlib
import re
import socket
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import pytest
import torch
from safetensors.torch import load_file
from torch_fidelity.feature_extractor_inceptionv3 import URL_INCEPTION_V3
from torchvision import models

from gpa.downloads import DOWNLOADS, MissingWeights
from gpa.errors import UserError
from gpa.pretrained import fid_inception, resnet_stages
from tests.runs import gpa
from tests.weights import save_resnet50


def test_the_addresses_and_checksums_are_their_libraries():
    downloads = [DOWNLOADS[name] for name in ("alexnet", "rcnn", "inception")]
    urls = [
        models.AlexNet_Weights.IMAGENET1K_V1.url,
        models.detection.KeypointRCNN_ResNet50_FPN_Weights.COCO_V1.url,
        URL_INCEPTION_V3,
    ]
    assert [(x.url, x.sha256) for x in downloads] == [(url, torch.hub.HASH_REGEX.search(url)[1]) for url in urls]


@pytest.mark.parametrize("name", [name for name, x in DOWNLOADS.items() if not x.source.startswith("https:")])
def test_a_hub_file_is_that_of_one_commit(name, tmp_path):
    with patch("huggingface_hub.hf_hub_download", return_value=tmp_path) as download:
        DOWNLOADS[name].cached()
    assert re.fullmatch("[0-9a-f]{40}", download.call_args.kwargs["revision"])


def test_weights_load_through_a_link_and_from_its_target_without_a_suffix(tmp_path):
    blob = save_resnet50(tmp_path / "80c49dee", "resnet18")
    (tmp_path / "model.safetensors").symlink_to(blob)
    torch.save(load_file(blob), tmp_path / "pickled")
    image = torch.rand(1, 3, 32, 32)
    features = [resnet_stages(18, path, "weights", 1)(image)[0] for path in tmp_path.iterdir()]
    assert len(features) == 3 and all(torch.equal(x, features[0]) for x in features)


def test_torchvisions_inception_in_place_of_tensorflows_points_to_legacy_fid(tmp_path):
    torch.save({"fc.weight": torch.zeros(1000, 2048)}, tmp_path / "inception.pth")
    with pytest.raises(UserError, match=r"weights\.legacy_inception, with metrics=\[legacy_fid\]"):
        fid_inception(tmp_path / "inception.pth", "weights.inception")


@pytest.mark.parametrize("name", DOWNLOADS)
def test_offline_a_missing_file_is_reported_without_trying_the_network(name, offline, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it tried the network"))
    with pytest.raises(MissingWeights, match=f"GPA_OFFLINE.*gpa weights download {name}"):
        DOWNLOADS[name].fetch()


def test_what_a_run_needs_is_fetched_beforehand_and_one_failure_does_not_stop_the_rest(
    online, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name, download in DOWNLOADS.items():
            source, sha256 = f"http://127.0.0.1:{server.server_port}/{name}", hashlib.sha256(name.encode()).hexdigest()
            monkeypatch.setitem(DOWNLOADS, name, replace(download, source=source, sha256=sha256))
            (tmp_path / name).write_text(name)
        (tmp_path / "alexnet").unlink()
        (tmp_path / "vgg").write_text("another file")
        failures = gpa("weights", "download", "experiment=market")
        assert "The AlexNet weights could not be downloaded" in failures and "invalid hash" in failures
        server.shutdown()
    monkeypatch.setenv("GPA_OFFLINE", "1")
    assert [DOWNLOADS[name].fetch().read_text() for name in ("resnet18", "dinov2")] == ["resnet18", "dinov2"]
    capsys.readouterr()
    assert gpa("weights", "list") is None
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if "missing" in line] == [
        "vgg",
        "alexnet",
        "rcnn",
    ]
    DOWNLOADS["dinov2"].cached().write_text("changed in the cache")
    with pytest.raises(MissingWeights, match="damaged"):
        DOWNLOADS["dinov2"].fetch()
