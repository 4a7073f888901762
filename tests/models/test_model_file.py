import pytest
import torch
from safetensors.torch import save_file

from gpa.errors import UserError
from gpa.formats import Format
from gpa.models.model_file import MODEL, load_model, save_model
from gpa.storage import replacing
from tests.models.test_generator import KINDS, build, inputs
from tests.runs import TINY


@pytest.mark.parametrize("kind", KINDS)
def test_the_file_alone_rebuilds_the_model(kind, tmp_path):
    generator = build(*TINY, f"attention={kind}")
    save_model(tmp_path / "m.safetensors", generator, 7)
    loaded, step = load_model(tmp_path / "m.safetensors")
    batch = inputs(generator)
    torch.testing.assert_close(loaded(*batch), generator(*batch))
    assert step == 7


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut off"),
        (lambda path: torch.save({"weight": torch.zeros(1)}, path), "another kind"),
        (lambda path: save_file({"weight": torch.zeros(1)}, path), "not a gpa model"),
        (lambda path: Format("model", MODEL.version + 1).save(path, {}, {}), "Upgrade gpa"),
        (lambda path: MODEL.save(path, {}, MODEL.describe(path)), "do not make a model"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(spoil, message, tmp_path):
    save_model(tmp_path / "m.safetensors", build(*TINY), 1)
    spoil(tmp_path / "m.safetensors")
    with pytest.raises(UserError, match=rf"m\.safetensors: .*{message}"):
        load_model(tmp_path / "m.safetensors")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(UserError, match="No space left"), replacing(tmp_path / "a") as scratch:
        scratch.write_text("ne")
        raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
