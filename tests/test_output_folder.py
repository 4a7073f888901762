"""The rule for writing, on its own. test_writing_commands.py holds every command to it."""

import errno
import fcntl
import json
import os
import shutil

import pytest

from gpa.errors import UserError
from gpa.output_folder import MANIFEST_NAME, OutputFolder, output_file, sha256
from gpa.storage import locked


@pytest.fixture
def ours(tmp_path):
    OutputFolder(tmp_path / "out", "report").write(path := tmp_path / "out" / "tables" / "a.csv", "first")
    return path


def test_an_unchanged_output_is_replaced_even_after_its_folder_moved(ours, tmp_path):
    moved = shutil.move(tmp_path / "out", tmp_path / "moved")
    OutputFolder(moved, "report").write(moved / "tables" / "a.csv", "second")
    assert (moved / "tables" / "a.csv").read_text() == "second"
    assert tmp_path.name not in (moved / MANIFEST_NAME).read_text()


def test_a_changed_file_and_another_kinds_are_kept(ours, tmp_path):
    with pytest.raises(UserError, match=r"a.csv belongs to another result \(report\)"):
        OutputFolder(tmp_path / "out", "card").write(ours, "second")
    ours.write_text("First")
    with pytest.raises(UserError, match="was changed"):
        OutputFolder(tmp_path / "out", "report").clear()
    assert ours.read_text() == "First"


@pytest.mark.parametrize("spelling", ["symbolic", "hard", "dots"])
def test_our_own_output_is_kept_when_it_is_an_input(spelling, ours, tmp_path):
    given = ours.parent / ".." / "tables" / "a.csv" if spelling == "dots" else tmp_path / "link"
    if spelling != "dots":
        (given.symlink_to if spelling == "symbolic" else given.hardlink_to)(ours)
    with pytest.raises(UserError, match="is the input"):
        OutputFolder(tmp_path / "out", "report", [None, given]).check(ours)


def test_a_strangers_file_link_or_folder_is_kept(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "folder").mkdir()
    for name in ("file", "link", "folder"):
        with pytest.raises(UserError, match="no record"):
            output_file(tmp_path / name, "picture")
    with pytest.raises(UserError, match="file is no folder"):
        output_file(tmp_path / "file" / "below" / "a.png", "picture")


def test_clearing_deletes_only_this_kinds_files_inside_the_folder(ours, tmp_path):
    out = tmp_path / "out"
    OutputFolder(out, "report").write(out / "kept", "")
    OutputFolder(out, "card").write(out / "card", "")
    (outside := tmp_path / "outside").write_text("mine")
    with (out / MANIFEST_NAME).open("a") as manifest:
        for name in ("../outside", str(outside)):
            print(json.dumps([name, "report", sha256(outside)]), file=manifest)
        manifest.write('["cut o')
    OutputFolder(out, "report").clear(keep=[out / "kept"])
    assert {x.name for x in tmp_path.rglob("*") if x.is_file()} == {"kept", "card", "outside", MANIFEST_NAME}


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_on_a_disk_without_locks_a_killed_job_keeps_no_other_out(number, tmp_path, monkeypatch, caplog):
    def no_flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    (tmp_path / ".lock").write_text("4242\nanother-host\n")
    with locked(tmp_path, "run_dir=R"):
        assert "run_dir=R is on a disk without locks" in caplog.text
