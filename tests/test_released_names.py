"""tests/stored/vN/names.txt lists each module of a release, with its functions, classes, methods and constants."""

from importlib import import_module
from operator import attrgetter

from tests.runs import ROOT, python


def test_every_released_name_imports_under_its_old_path():
    lines = [line.split() for path in ROOT.glob("tests/stored/v*/names.txt") for line in path.read_text().splitlines()]
    missing = []
    for module, *names in lines:
        for name in names:
            try:
                attrgetter(name)(import_module(module))
            except AttributeError:
                missing.append(f"{module}:{name}")
    assert len(lines) > 100 and missing == []


def test_an_old_path_gives_the_very_objects_of_the_new_one_in_a_fresh_process():
    code = """
import gpa.data.pose, gpa.data.poses.pose, gpa.training.gradient_scaler
from gpa.processes.team import Team
from gpa.training.guard import Guard
assert gpa.data.pose is gpa.data.poses.pose and Guard is gpa.training.gradient_scaler.GradientScaler
assert (Team(0, 2).leads, Team(1, 2).leads) == (True, False)
"""
    assert python("-c", code).stderr == ""
