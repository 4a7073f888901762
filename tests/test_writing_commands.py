"""Every command that writes: none loses a file or a score, and what is made for others holds no local path."""

import json
import os
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa.data.figures import figure_split
from gpa.inference.detector import Detector
from gpa.storage import write_text
from tests import datasets
from tests.runs import ROOT, TINY, gpa
from tests.videos import write_clip

PHOTO, OTHER = figure_split("test", (48, 64)).photos[:2]
TRAIN = " ".join(["train", *TINY, "perceptual=pyramid", "data.root=data"])
POSING = "run --source inputs/me.png"
STUDY = "study make --real data/test --method ours=run/generated --images 1 --golden 0"
COMMANDS = {  # {} is the folder to write into
    "train": f"{TRAIN} trainer.max_steps=2 run_dir={{}}",
    "evaluate": "evaluate checkpoint=run metrics=[l1] max_pairs=1 out={}",
    "evaluate outputs": "evaluate generated=run/generated data.root=data metrics=[psnr] out={}",
    "morph": f"morph {POSING} --target-pose inputs/poses/wave.json -o {{}}/me.png",
    "morph folder": f"morph {POSING} --target-pose inputs/poses -o {{}}",
    "explain": f"explain {POSING} --target-pose inputs/poses/wave.json --at 9,9 -o {{}}/samples.png",
    "animate": f"animate {POSING} --poses inputs/poses/wave.json -o {{}}/me.gif",
    "detect": "detect inputs/me.png --overwrite -o {}",
    "export": "export run -o {}/model.onnx",
    "card": "card run -o {}",
    "report": "report run -o {}",
    "study make": f"{STUDY} -o {{}}",
    "study score": "study score inputs/study.key.json inputs/answers.csv -o {}/pairs.csv",
    "data check": "data check data --sheet {}/wave.png",
    "import-video": "data import-video inputs/clips --size 32x32 -o {}",
}
FOLDERS = "new", "other", "inputs", "strangers", "run", "data"
STRANGERS = (
    "me.png wave.png me.gif me_keypoints.json model.onnx model.safetensors README.md index.html table-1.csv pairs.csv "
    "metrics.json samples.png log.jsonl error.txt examples/0-output.png generated/a_2_b_vis.png samples/step.png"
)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """A dataset, a scored run, the other commands' inputs, and a stranger's files under the names that gpa uses."""
    with chdir(folder := tmp_path_factory.mktemp("private world")):
        datasets.write_patn(folder / "data", datasets.figures(outfits=2, first=10), "train")
        datasets.write_patn(folder / "data", datasets.figures(outfits=2))
        for name, pose in (
            ("me_keypoints", PHOTO.pose),
            ("poses/me_keypoints", PHOTO.pose),
            ("poses/wave", OTHER.pose),
        ):
            datasets.write_openpose(folder / f"inputs/{name}.json", pose)
        PHOTO.image().save("inputs/me.png")
        write_clip(folder / "inputs/clips/a.mp4", frames=4)
        for name in STRANGERS.split():
            (path := folder / "strangers" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"my own {name}")
        assert gpa(*TRAIN.split(), "trainer.max_steps=1", "run_dir=run") is None
        assert gpa("evaluate", "checkpoint=run", "metrics=[l1]") is None
        assert gpa(*STUDY.split(), "-o", "inputs/study") is None
        task = next(iter(json.loads(Path("inputs/study.key.json").read_text())["tasks"]))
        Path("inputs/answers.csv").write_text(f"participant,task,answer\nAnn,{task},real\n")
    return folder


def contents(*patterns):
    return {path: path.read_bytes() for pattern in patterns for path in Path().glob(pattern) if path.is_file()}


def evaluations():
    return {(path.parent, x) for path, x in contents("*/metrics*.json").items() if b'"baselines"' in x}


def run_steps(world, steps):
    """Runs each (command, folder) on a copy, or lets the user edit that folder. Returns the commands' errors."""
    with (
        tempfile.TemporaryDirectory() as copy,
        chdir(shutil.copytree(world, copy, dirs_exist_ok=True)),
        patch.object(Detector, "people", return_value=[PHOTO.pose]),
        patch("gpa.cli.export.export_onnx", lambda _, path, *__: write_text(path, "ONNX") or 0.0),  # it takes long
    ):
        Path("run/config.yaml").write_text(Path("run/config.yaml").read_text().replace(str(world), copy))
        precious, scores, errors = contents("inputs/**/[!.]*", "strangers/**/*", "data/**/*"), evaluations(), []
        for command, folder in steps:
            if command == "edit":
                for path, content in contents(*(f"{folder}/{x}" for x in ("*.png", "*.gif", "*.md", "*.tex"))).items():
                    path.write_bytes(precious.setdefault(path, content + b"\n"))
                continue
            errors.append(gpa(*COMMANDS[command].format(folder).split()))
            assert [path for path, x in precious.items() if not path.exists() or path.read_bytes() != x] == []
            assert scores <= (scores := evaluations())
        return errors


def test_each_command_can_be_repeated_and_none_replaces_a_strangers_file(world):
    own = [(command, f"out-{n}") for n, command in enumerate(COMMANDS) for _ in range(1 + (command != "study make"))]
    errors = run_steps(world, own + [(command, "strangers") for command in COMMANDS])
    assert errors[: len(own)] == [None] * len(own)
    succeeded = [command for command, error in zip(COMMANDS, errors[len(own) :], strict=True) if not error]
    assert succeeded == ["data check", "import-video"]  # one leaves its sheet out, and the other's names are free


@given(st.permutations([*COMMANDS, "edit", "edit"]), st.randoms(use_true_random=False))
@settings(max_examples=3)
def test_no_order_of_commands_loses_an_input_a_strangers_file_an_edit_or_a_score(world, commands, random):
    folders = random.sample(FOLDERS, 2)  # few, so that the commands meet
    run_steps(world, [(command, random.choice(folders)) for command in commands])


def test_what_is_made_for_others_holds_no_local_path(world, tmp_path):
    secret = tmp_path / "Ann Lee"
    shutil.copytree(world / "data", secret / "data")
    words = *TRAIN.split(), f"data.root='{secret}/data'", "trainer.max_steps=1", f"init_from='{world}/run'"
    assert gpa(*words, f"run_dir='{secret}/a/run'") is None
    assert gpa("evaluate", f"checkpoint='{secret}/a/run'", "metrics=[l1]") is None
    stored = json.loads((secret / "a/run/metrics.json").read_text())
    stored |= {"warnings": [f"{secret}/data/a.png is odd."], "unavailable": {"fid": f"{secret}/w.pth: it is cut off."}}
    (secret / "a/run/metrics.json").write_text(json.dumps(stored))
    for name in ("b", "c"):  # namesakes without pictures
        (secret / name / "scores").mkdir(parents=True)
        (secret / name / "scores/metrics.json").write_text(json.dumps(stored))
    (secret / "failed").mkdir()
    (secret / "failed/error.txt").write_text(f"data.root={secret}/gone: there is no such folder.")
    out, study = tmp_path / "out", ("--images", 1, "--golden", 0, "--key", secret / "key.json")
    assert gpa("report", secret, world / "run", "-o", out / "report") is None
    assert gpa("card", secret / "a/run", "-o", out / "card") is None
    assert gpa("card", max(secret.glob("a/run/checkpoints/*")), "-o", out / "checkpoint") is None
    folders = "--real", secret / "data/test", "--method", secret / "a/run/generated"
    assert gpa("study", "make", *folders, *study, "-o", out / "study") is None
    private = [os.fsencode(x) for x in ("Ann Lee", "private world", tmp_path.parent.name, tmp_path.name[:15], ROOT)]
    assert [(path, x) for path in out.rglob("*") if path.is_file() for x in private if x in path.read_bytes()] == []
    page = (out / "report/index.html").read_text()
    assert all(text in page for text in ("a.png is odd", "data.root=gone", "scores #2", "w.pth: it is cut off"))
