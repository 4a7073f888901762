import socket
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from torch_fidelity.feature_extractor_inceptionv3 import URL_INCEPTION_V3
from torchvision import models

from gpa.downloads import DOWNLOADS, MissingWeights
from tests.runs import gpa


def test_the_addresses_are_their_libraries():
    assert [DOWNLOADS[name].url for name in ("vgg", "alexnet", "legacy_inception", "rcnn", "inception")] == [
        models.VGG16_Weights.IMAGENET1K_V1.url,
        models.AlexNet_Weights.IMAGENET1K_V1.url,
        models.Inception_V3_Weights.IMAGENET1K_V1.url,
        models.detection.KeypointRCNN_ResNet50_FPN_Weights.COCO_V1.url,
        URL_INCEPTION_V3,
    ]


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
            monkeypatch.setitem(
                DOWNLOADS, name, replace(download, source=f"http://127.0.0.1:{server.server_port}/{name}")
            )
            (tmp_path / name).write_text(name)
        (tmp_path / "alexnet").unlink()
        assert "The AlexNet weights could not be downloaded" in gpa("weights", "download", "experiment=market")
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
