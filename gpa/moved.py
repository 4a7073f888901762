"""Keeps the names of earlier releases working. One table says where each went, and an import hook follows it."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# "module" is a module that moved. "module:name" is a name that left it or was renamed, and "module:Class.name" a
# renamed attribute, or a method that became a function; both stand under their module's present path.
MOVED = {
    "gpa.cpu": "gpa.devices",
    "gpa.extras": "gpa.errors",
    "gpa.data.pose": "gpa.data.poses.pose",
    "gpa.data.pose_files": "gpa.data.poses.files",
    "gpa.data.pose_orders": "gpa.data.poses.orders",
    "gpa.data.skeleton": "gpa.data.poses.drawing",
    "gpa.data.heatmaps": "gpa.data.poses.heatmaps",
    "gpa.data.keypoint_frames": "gpa.data.poses.frames",
    "gpa.data.figure_drawing": "gpa.data.figures.drawing",
    "gpa.data.habits": "gpa.data.dataset_framing",
    "gpa.models.bones": "gpa.models.guide.bones",
    "gpa.models.pose_map": "gpa.models.guide.pose_map",
    "gpa.models.warp": "gpa.models.guide.warp",
    "gpa.training.guard": "gpa.training.gradient_scaler",
    "gpa.training.review": "gpa.training.validation",
    "gpa.training.journal": "gpa.training.logger",
    "gpa.attention.inputs:Grid": "gpa.attention.geometry:Grid",
    "gpa.attention.inputs:to_rows": "gpa.attention.tensors:to_rows",
    "gpa.attention.inputs:from_rows": "gpa.attention.tensors:from_rows",
    "gpa.attention.inputs:channels_last": "gpa.attention.tensors:channels_last",
    "gpa.attention.inputs:empty_images": "gpa.attention.tensors:empty_images",
    "gpa.attention.inputs:widen": "gpa.attention.tensors:widen",
    "gpa.attention.inputs:without_autocast": "gpa.attention.tensors:without_autocast",
    "gpa.processes.launching:is_launched": "gpa.processes.meeting:is_launched",
    "gpa.data.poses.orders:looks_scrambled": "gpa.data.poses.checking:looks_scrambled",
    "gpa.data.splits:stable_hash": "gpa.data.sampling:stable_hash",
    "gpa.data.splits:spread": "gpa.data.sampling:spread",
    "gpa.data.tables:MAX_LINE": "gpa.data.tables.cells:MAX_LINE",
    "gpa.data.tables:note_row": "gpa.data.tables.cells:note_row",
    "gpa.data.tables:PairRow": "gpa.data.tables.pairs:PairRow",
    "gpa.data.tables:read_pair_table": "gpa.data.tables.pairs:read_pair_table",
    "gpa.data.tables:read_target_first_table": "gpa.data.tables.pairs:read_target_first_table",
    "gpa.data.tables:Annotations": "gpa.data.tables.annotations:Annotations",
    "gpa.data.tables:read_annotation_table": "gpa.data.tables.annotations:read_annotation_table",
    "gpa.report.tables:paper_name": "gpa.report.row_names:paper_name",
    "gpa.evaluation.evaluate:ENOUGH_FOR_FRECHET": "gpa.evaluation.metrics:ENOUGH_FOR_FRECHET",
    "gpa.evaluation.evaluate:MAX_REAL_IMAGES": "gpa.evaluation.selection:MAX_REAL_IMAGES",
    "gpa.models.guide:Gate": "gpa.models.guide.blocks:Gate",
    "gpa.models.guide:GuidedCopyBlock": "gpa.models.guide.blocks:GuidedCopyBlock",
    "gpa.training.board": "gpa.loggers.tensorboard",
    "gpa.models.architecture:AttentionPlan": "gpa.models.attention_plan:AttentionPlan",
    "gpa.models.attention_plan:AttentionPlan.takes_guide": "is_steerable",
    "gpa.models.generator:Generator.guidance": "gpa.models.guide.generator:guidance",
    "gpa.models.generator:Generator.warp_alone": "gpa.models.guide.generator:warp_alone",
    "gpa.training.step:Scaled": "collections.abc:Callable",
    "gpa.training.step:Trainer.average": "ema",
    "gpa.training.step:Trainer.guard": "scaler",
    "gpa.data.dataset_framing:Habits": "gpa.data.dataset_framing:DatasetFraming",
    "gpa.models.guide.bones:each": "gpa.models.guide.bones:per_pixel",
    "gpa.models.model_file:load_habits": "gpa.models.model_file:load_framing",
    "gpa.training.gradient_scaler:Guard": "gpa.training.gradient_scaler:GradientScaler",
    "gpa.training.logger:Journal": "gpa.training.logger:RunLogger",
    "gpa.training.validation:Review": "gpa.training.validation:Validation",
    "gpa.training.validation:review": "gpa.training.validation:validate_model",
    "gpa.processes.team:Team.add_up": "all_reduce",
    "gpa.processes.team:Team.follow_leader": "broadcast",
    "gpa.processes.team:Team.leads": "is_main",
}


class _Finder:
    """Takes over the import of the modules that the table mentions."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _MovedModule(name, __file__))
        if not (_old_names(name) and (spec := PathFinder.find_spec(name, path)) and spec.origin):
            return None
        spec.loader = _ModuleWithOldNames(name, spec.origin)
        return spec


class _MovedModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(MOVED[self.name])


class _ModuleWithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        names = _old_names(self.name)

        def look_up(name: str) -> Any:
            if name not in names:
                raise AttributeError(f"module {self.name!r} has no attribute {name!r}")
            return resolve_name(names[name])

        vars(module)["__getattr__"] = look_up
        for old, new in names.items():
            if owner := old.rpartition(".")[0]:
                setattr(getattr(module, owner), old.rpartition(".")[2], _alias(new))


def _old_names(module: str) -> dict[str, str]:
    return {old.partition(":")[2]: new for old, new in MOVED.items() if old.startswith(f"{module}:")}


def _alias(name: str) -> property:
    if ":" in name:
        return property(lambda self: partial(resolve_name(name), self))
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


sys.meta_path.insert(0, _Finder)
