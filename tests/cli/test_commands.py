import json
import shutil

import pytest
import yaml
from filelock import FileLock
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpa.data.figures import figure_split
from gpa.models.model_file import describe_model, load_model
from gpa.report.row_names import paper_name
from tests import runs
from tests.runs import ROOT, TINY, gpa, python, read_log, settings
from tests.weights import save_backbone, save_inception

FULL = (*runs.FULL, "trainer.log_every=1", "trainer.save_every=2")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run"
    assert gpa("train", *FULL, "trainer.max_steps=4", f"run_dir={folder}") is None
    return folder


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """Four pairs of figures in PATN's layout."""
    root = tmp_path_factory.mktemp("dataset")
    (root / "test").mkdir()
    pairs, rows = figure_split("test", (176, 256)).pairs[:4], ["name:keypoints_y:keypoints_x"]
    for photo in (pair.source for pair in pairs):
        photo.image().save(root / "test" / photo.path)
        rows.append(f"{photo.path}:{photo.pose[:, 1].round().tolist()}:{photo.pose[:, 0].round().tolist()}")
    (root / "fasion-resize-annotation-test.csv").write_text("\n".join(rows))
    (root / "fasion-resize-pairs-test.csv").write_text(
        "from,to\n" + "".join(f"{p.source.path},{p.target.path}\n" for p in pairs)
    )
    return root


@pytest.mark.parametrize("scale", ["paper", "small"])
@pytest.mark.parametrize("experiment", sorted(path.stem for path in (ROOT / "configs/experiment").glob("*.yaml")))
def test_every_experiment_composes_at_both_scales(experiment, scale):
    options = settings(f"experiment={experiment}", f"scale={scale}")
    assert options.model.height == 128 if experiment == "market" else (options.model.height == 64) == (scale == "small")
    assert options.perceptual.kind == {"demo": "pyramid", "market": "resnet18"}.get(experiment, "vgg")


def test_a_run_writes_its_folder(run):
    assert {path.name for path in run.glob("[!.]*")} == {
        *("config.yaml", "model.safetensors", "best.safetensors", "log.jsonl", "metrics.json"),
        *("checkpoints", "samples", "tensorboard"),
    }
    assert yaml.safe_load((run / "config.yaml").read_text())["attention"]["routing_size"] == 8
    log = read_log(run)
    assert [(line["step"], line["images"], "r1" in line) for line in log] == [
        (n, 2 * n, n % 2 == 1) for n in (1, 2, 3, 4)
    ]
    events = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("loss/perceptual")
    assert [event.value for event in events] == pytest.approx([line["perceptual"] for line in log])
    assert len(list(run.glob("samples/*.png"))) == 2
    assert 0 < log[-1]["attention_mass_32"] < 1 and "attention_mass_16" in log[-1]
    best = min(line["validation_l1"] for line in log[1::2])
    assert describe_model(run / "best.safetensors").validation["l1"] == best
    assert json.loads((run / "metrics.json").read_text())["split"] == "validation"


def test_the_time_budget_ends_a_run(tmp_path):
    assert gpa("train", *TINY, "trainer.max_hours=1e-9", f"run_dir={tmp_path}") is None
    assert load_model(tmp_path / "model.safetensors")[1] == 1


def test_a_run_is_not_overwritten(run, tmp_path):
    assert "seed=0 (now 1)" in gpa("train", *FULL, "seed=1", f"run_dir={run}")
    with FileLock(run / ".lock"):
        assert "in use" in gpa("train", *FULL, f"run_dir={run}")
    shutil.copy(run / "model.safetensors", tmp_path)
    assert "would overwrite model.safetensors" in gpa("train", *FULL, f"run_dir={tmp_path}")


def test_one_sweep_trains_all_five_attention_variants(tmp_path):
    kinds = ["full", "gpa", "none", "nystrom", "performer"]
    words = "train", "-m", *TINY, f"attention={','.join(kinds)}", "trainer.max_steps=2"
    assert gpa(*words, f"run_dir={tmp_path}") is None
    models = sorted(tmp_path.glob("[!.]*/model.safetensors"))
    assert [load_model(path)[0].attention.kind for path in models] == kinds
    assert all(f"attention={kind}," in path.parent.name for kind, path in zip(kinds, models, strict=True))


def test_evaluation_without_downloads_reports_what_is_unavailable(run, dataset, offline, tmp_path, capsys):
    assert gpa("evaluate", f"checkpoint={run}", f"data.root={dataset}", f"out={tmp_path}") is None
    report = json.loads((tmp_path / "metrics.json").read_text())
    assert (report["pairs"], report["protocol"]["name"], report["fid"], report["lpips"]) == (4, "patn", None, None)
    assert "weights.inception=FILE" in report["unavailable"]["fid"]
    assert f"{report['baselines']['blank']['l1']:.4f}" in capsys.readouterr().out
    assert Image.open(tmp_path / "generated/figure0000_0_2_figure0000_1_vis.png").size == (176, 256)
    assert "Inception" in gpa("evaluate", f"checkpoint={run}", f"data.root={dataset}", "metrics=[fid]")


def test_evaluation_with_local_weights(run, dataset, offline, tmp_path):
    files = (
        f"weights.inception={save_inception(tmp_path / 'i.pth')}",
        f"weights.alexnet={save_backbone('alex', tmp_path / 'a.pth')}",
    )
    assert (
        gpa("evaluate", f"checkpoint={run}", f"data.root={dataset}", f"out={tmp_path}", *files, "metrics=[fid,lpips]")
        is None
    )
    report = json.loads((tmp_path / "metrics.json").read_text())
    # These pairs go both ways, so the copied sources are the real set itself.
    assert report["baselines"]["copy_source"]["fid"] < 1e-4 * report["fid"]
    assert report["lpips"] > 0


def test_evaluation_defaults_to_the_runs_data(run, tmp_path):
    assert gpa("evaluate", f"checkpoint={run}", "metrics=[l1]", f"out={tmp_path}") is None
    assert len(list(tmp_path.glob("generated/figure*.png"))) == 200
    # Its saved outputs, scored as another method's, give the same figures.
    words = f"generated={tmp_path / 'generated'}", "data.root=builtin:figures", f"out={tmp_path / 'again'}"
    assert gpa("evaluate", *words, "metrics=[l1]") is None
    first, again = (json.loads((folder / "metrics.json").read_text()) for folder in (tmp_path, tmp_path / "again"))
    assert (again["l1"], again["pairs_digest"]) == (first["l1"], first["pairs_digest"])
    assert first["baselines"]["wrong_source"]["l1"] != first["l1"]


def test_the_validation_split_is_the_one_that_training_scored(run, tmp_path):
    words = "split=validation", "metrics=[l1]", f"out={tmp_path}"
    assert gpa("evaluate", f"checkpoint={run}", *words) is None
    report = json.loads((tmp_path / "metrics.json").read_text())
    assert (report["split"], report["pairs"]) == ("validation", 2)
    assert report["l1"] == pytest.approx(read_log(run)[-1]["validation_l1"], abs=1e-4)
    alone = shutil.copy(run / "model.safetensors", tmp_path)
    assert "a run's folder" in gpa("evaluate", f"checkpoint={alone}", "data.root=builtin:figures", *words)


@pytest.mark.parametrize(
    ("sweep", "scale", "names"),
    [
        ("distortion", "paper", "1024_12_64 256_12_64 4096_12_64 1024_6_64 1024_24_64 1024_12_32 1024_12_128 "
         "NYF512 NYF708 NYF768 PER512 PER708 PER768 NO"),
        ("distortion", "small", "64_12_16 16_12_16 256_12_16 64_6_16 64_24_16 64_12_8 64_12_32 NYF48 PER48 NO"),
        ("benchmark", "paper", "1024_12_64 NO"),
        ("kappa", "paper", "2048_1_64 2048_2_64 2048_4_64"),
        ("unpaired", "small", "512_4_16 NYF48"),
    ],
)  # fmt: skip
def test_each_of_the_papers_experiments_is_one_sweep(sweep, scale, names, tmp_path, monkeypatch):
    jobs = []
    monkeypatch.setattr("gpa.cli.train._train", lambda options, *_: jobs.append(options))
    assert (
        gpa("train", f"sweep={sweep}", *["scale=small"] * (scale == "small"), "seed=0", f"run_dir={tmp_path}") is None
    )
    assert [paper_name(x.model, x.attention).removeprefix("GPA") for x in jobs] == names.split()
    assert len({x.run_dir for x in jobs}) == len(jobs)
    if sweep == "distortion":
        assert [x.trainer.batch_size for x in jobs[5:8]] == [3, 2, 3]
        assert all(x.loss.perceptual == x.loss.adversarial == 0 for x in jobs)


def test_under_one_recipe_the_guides_sweeps_change_the_guide_alone(tmp_path, monkeypatch):
    jobs = []
    monkeypatch.setattr("gpa.cli.train._train", lambda options, *_: jobs.append(options))
    for sweep in ("guide", "guide_parts"):
        assert gpa("train", f"sweep={sweep}", "recipe=paper", "seed=0", f"run_dir={tmp_path / sweep}") is None
    off = [x.model.guide and [part for part, used in vars(x.model.guide).items() if not used] for x in jobs]
    assert off == [
        None,
        *([*x, "yielding", "anchored", "pasted"] for x in ([], [], ["coordinates"], ["warp"], ["pixels"], ["scene"])),
    ]
    assert all((x.attention, x.loss, x.trainer) == (jobs[0].attention, jobs[0].loss, jobs[0].trainer) for x in jobs)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train experiment=pivot", "data.root is not set. Pass data.root=DIR. DeepFashion"),
        ("train data.root=absent", "absent: there is no such folder"),
        ("train data.root=.", "fasion-resize-pairs"),
        ("train perceptual=vgg", "perceptual.weights=FILE"),
        ("train trainer.max_step=5", "Did you mean trainer.max_steps?"),
        ("train +trainer.max_step=5", "Did you mean trainer.max_steps?"),
        ("train kappa=5", "Did you mean attention.kappa?"),
        ("train experimnet=pivot", "Did you mean experiment?"),
        ("train attention=gap", "Use one of custom, full, gpa, none, nystrom, performer"),
        ("train seed=0,1", "Add -m"),
        ("train pivot", "name=value"),
        ("train attention.kappa=0", "attention.kappa=0 is not possible. It should be greater than 0"),
        ("train trainer.precision=fp8", "'auto', 'fp32', 'bf16' or 'fp16'"),
        ("train trainer.max_steps=null trainer.max_images=null", "would not end"),
        ("train trainer.device=tpu", "Try auto, cpu or cuda:0"),
        ("train attention.heads=3", "attention.heads=3 does not divide"),
        ("train attention.routing_size=12", "no whole fraction"),
        ("train attention=none attention.full_size=4", "leaves the source unused"),
        ("train model.height=60", "multiples of 8"),
        ("train loss.perceptual=0 loss.self_supervised=0", "nothing to learn"),
        ("train trainer.devices=5", "5 processes cannot each have an image"),
        ("train init_from=absent", "absent: there is no such model file"),
        ("evaluate", "Pass checkpoint=RUN"),
        ("evaluate checkpoint=a generated=b", "one at a time"),
        ("evaluate generated=absent data.root=builtin:figures", "generated=absent: there is no such folder"),
        ("report absent -o out", "absent: it holds no run"),
        ("evaluate checkpoint=absent", "absent: there is no such model file"),
        ("evaluate checkpoint=absent metrics=[mse]", "metrics=mse is not possible"),
    ],
)
def test_a_mistake_gets_its_cause_and_remedy_and_writes_nothing(words, message, offline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in gpa(*words.split())
    assert list(tmp_path.iterdir()) == []


def test_an_unknown_command_is_named(capsys):
    assert gpa("paint") == 2 and "invalid choice: 'paint'" in capsys.readouterr().err


def test_a_mistake_prints_no_traceback():
    done = python("evaluate.py", "chekpoint=run")
    assert (done.returncode, done.stderr.splitlines()) == (
        1,
        ["error: chekpoint: there is no such option. Did you mean checkpoint? --help lists them all."],
    )
