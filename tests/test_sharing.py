"""Model cards, and models from a mock of the Hugging Face Hub on loopback."""

import hashlib
import json
import shutil
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
import yaml
from huggingface_hub import ModelCard
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import gpa as library
from gpa.models import Generator
from gpa.models.model_file import load_model, save_model
from gpa.plain_text import as_markdown, printable
from tests.runs import TINY, gpa, read_log, settings

MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])


@pytest.fixture
def closed_port():
    """One that is ours, and refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


@pytest.fixture
def hub(guided_run, point_at):
    """Has the run's model as ann/figures, and the empty ann/empty. Yields the paths that were asked for."""
    content, asked = (guided_run / "model.safetensors").read_bytes(), []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            found = self.path in (f"/ann/figures/resolve/{x}/model.safetensors" for x in ("main", "a" * 40))
            codes = {"figures": "RevisionNotFound", "empty": "EntryNotFound"}
            self.send_response(200 if found else 404)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", hashlib.sha256(content).hexdigest())
            self.send_header("Content-Length", str(len(content) * found))
            if not found:
                self.send_header("X-Error-Code", codes.get(self.path.split("/")[2], "RepoNotFound"))
            self.end_headers()
            return found

        def do_GET(self):
            self.wfile.write(content * self.do_HEAD())

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(server.server_port)
        yield asked
        server.shutdown()


def test_a_model_loads_from_the_hub_and_then_without_it(hub, guided_run, point_at, closed_port, monkeypatch):
    expected = library.load(guided_run).generator.state_dict()
    torch.testing.assert_close(library.load("hf://ann/figures").generator.state_dict(), expected)
    monkeypatch.setenv("GPA_OFFLINE", "1")
    hub.clear()
    assert library.load("hf://ann/figures").size == (64, 64) and hub == []
    monkeypatch.delenv("GPA_OFFLINE")
    point_at(closed_port)
    assert library.load("hf://ann/figures").size == (64, 64)


def test_a_shared_model_is_evaluated_and_fine_tuned_without_writing_into_the_cache(
    hub, guided_run, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    data = f"data.root={guided_run.parent / 'data'}"
    assert gpa("evaluate", "checkpoint=hf://ann/figures", data, "metrics=[l1]", "max_pairs=1") is None
    assert list(tmp_path.glob("**/metrics.json")) == [tmp_path / "runs/ann-figures/metrics.json"]
    words = "guide=limbs", "model.channels=[8,8,8]", "trainer.max_steps=1", "run_dir=tuned"
    assert gpa("train", "init_from=hf://ann/figures", data, *words) is None
    assert yaml.safe_load((tmp_path / "tuned/config.yaml").read_text())["init_from"] == "hf://ann/figures"
    assert gpa("train", "init_from=hf://ann/figures", data, *words) is None


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("hf://ann/absent", "hf://ann/absent: the hub has no such repository"),
        ("hf://ann/empty", "it has no model.safetensors"),
        ("hf://ann/figures@v9", "no such branch, tag or commit"),
        ("hf://figures", "Write it as hf://USER/REPOSITORY"),
    ],
)
def test_a_name_that_the_hub_lacks_gets_a_message(name, message, hub, tmp_path):
    assert message in gpa("card", name, "-o", tmp_path / "out")


def test_no_network_gets_a_message(point_at, closed_port, tmp_path):
    point_at(closed_port)
    assert "hf://ann/figures: the hub cannot be reached" in gpa("card", "hf://ann/figures", "-o", tmp_path / "out")


def test_a_card_has_the_data_terms_budget_scores_options_and_caution_but_no_local_path(guided_run, tmp_path):
    run = shutil.copytree(guided_run, tmp_path / "run")
    assert gpa("evaluate", f"checkpoint={run}", "metrics=[l1,psnr]") is None
    assert gpa("card", run, "-o", tmp_path / "out") is None
    card, report = ModelCard.load(tmp_path / "out/README.md"), json.loads((run / "metrics.json").read_text())
    assert card.data.pipeline_tag == "image-to-image"
    images, copied = read_log(run)[-1]["images"], report["baselines"]["copy_source"]["psnr"]
    for part in (
        "Data: DeepFashion",
        "non-commercial",
        "consent",
        f"{images} images",
        f"↑ | {report['psnr']:.2f} | {copied:.2f}",
    ):
        assert part in card.text
    options = yaml.safe_load(next(x.content for x in MARKDOWN.parse(card.text) if x.info == "yaml"))
    assert (options["model.channels"], options["model.guide.warp"]) == ([8, 8, 8], True)
    assert str(tmp_path.parent) not in card.content and str(guided_run.parent) not in card.content
    assert (tmp_path / "out/model.safetensors").read_bytes() == (run / "model.safetensors").read_bytes()
    assert "did not write" in gpa("card", run, "-o", run)


def test_a_card_does_not_borrow_another_models_scores(guided_run, tmp_path, capsys):
    scored = tmp_path / "scored"
    assert gpa("evaluate", f"checkpoint={guided_run}", "metrics=[l1]", "max_pairs=1", f"out={scored}") is None
    shutil.copy(guided_run / "model.safetensors", scored)
    generator, step = load_model(guided_run / "model.safetensors")
    next(generator.parameters()).add_(1)
    save_model(other := tmp_path / "other/model.safetensors", generator, step)  # as another job of a sweep has it
    for _ in ("with a checksum", "as the first releases wrote them"):
        assert "not of model.safetensors's weights" in gpa("card", other, "-o", tmp_path / "out", "--scores", scored)
        assert gpa("card", guided_run, "-o", tmp_path / "own", "--scores", scored) is None
        stored = json.loads((scored / "metrics.json").read_text())
        (scored / "metrics.json").write_text(json.dumps({x: stored[x] for x in stored.keys() - {"weights", "overlap"}}))
    assert "Unchecked for training photos" in (tmp_path / "own/README.md").read_text()
    assert gpa("card", other, "-o", tmp_path / "out", "--data", "<b>mine</b>") is None
    page = MARKDOWN.render((tmp_path / "out/README.md").read_text())
    assert "has not been scored" in page and "Data: &lt;b&gt;mine" in page
    assert "--terms" in capsys.readouterr().err


def test_a_path_that_a_users_layer_was_given_is_not_shared(tmp_path, monkeypatch):
    (tmp_path / "tabled.py").write_text(
        "import torch\nclass Layer(torch.nn.Module):\n    def __init__(self, channels, table):\n"
        "        super().__init__()\n        self.table = table\n    def forward(self, q, k, v):\n        return v\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    layer = "attention.layer._target_=tabled.Layer", f"+attention.layer.table={tmp_path}/table.npy"
    options = settings(*TINY, "attention=custom", *layer)
    save_model(tmp_path / "m.safetensors", Generator(options.model, options.attention), 0)
    assert gpa("card", tmp_path / "m.safetensors", "-o", tmp_path / "out", "--allow", "tabled.Layer") is None
    assert not any(tmp_path.name.encode() in path.read_bytes() for path in (tmp_path / "out").iterdir())
    modules = library.load(tmp_path / "out", allow=["tabled.Layer"]).generator.modules()
    assert {module.table for module in modules if hasattr(module, "table")} == {"table.npy"}


def test_an_edited_card_is_kept_and_its_folder_gets_no_photos(guided_run, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "LICENSE").write_text("mine")
    assert gpa("card", guided_run, "-o", out) is gpa("card", guided_run, "-o", out) is None
    (out / "README.md").write_text(edited := (out / "README.md").read_text() + "Licence: CC BY-NC")
    assert "README.md was changed" in gpa("card", guided_run, "-o", out)
    assert "in a model card's folder" in gpa("report", guided_run, "-o", out / "report")
    assert ((out / "README.md").read_text(), (out / "LICENSE").read_text()) == (edited, "mine")


@given(st.text("a <>[]()!*_`~|\\&;#:/\n", min_size=1))
def test_no_text_becomes_markdown(text):
    (cell,) = [x for x in MARKDOWN.parse(f"| x{as_markdown(text)}x |\n|---|") if x.type == "inline"]
    assert [(x.type, x.content) for x in cell.children] == [("text", f"x{printable(text)}x")]
