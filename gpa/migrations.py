"""Takes what earlier releases stored to today's formats. Nothing else in the source knows of older ones.

Format version 1 is c78c174's, and version 2 is 5056c99's. Nothing here touches a file or alters its arguments.
"""

import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, TypeVar

T = TypeVar("T")
Options = dict[str, Any]

# The values that a release without these options implied.
_IMPLIED: Options = {
    "model": {"guide": None, "twin_start": False, "colour_path": False, "logit_range": None, "tracking": None},
    "data": {"maps": {}, "dataset": None},
    "generator": {"network": None},
    "perceptual": {"jitter": 0, "stages": 5},
    "loss": {
        "terms": {},
        "discriminator": "pixels",
        "discriminator_heatmap_gain": None,
        "discriminator_detail_gain": 0.0,
    },
    "trainer": {
        "sources": 1,
        "max_images": None,
        "optimiser": "adam",
        "muon_learning_rate": None,
        "discriminator_learning_rate": None,
        "schedule": "constant",
        "decay_share": 1.0,
        "warmup_steps": 0,
        "given_exposure": 0.0,
        "neighbour_share": 0.0,
        "affine_share": 0.0,
    },
    "validation": {
        "metrics": ["ssim", "l1", "garment_delta_e"],
        "best": "l1",
        "extra_metrics": {},
        "weights": {},
        "outfits": None,
    },
    "loggers": {"tensorboard": {"_target_": "gpa.loggers.tensorboard.TensorBoard"}},
}
_CLASSES = {
    "gpa.losses.contrast.Tone": "gpa.losses.histogram.HistogramLoss",
    "gpa.losses.contrast.Structure": "gpa.losses.ssim.SsimLoss",
}
_CHECKPOINT_PARTS = {"average": "ema", "guard": "scaler", "adam": "optimiser"}
_GUIDED_WEIGHT = re.compile(r"(\bcopy_blocks\.\d+\.)(sharpness|facing)\b")


def upgrade(kind: str, version: int, description: Options, tensors: Mapping[str, T]) -> tuple[Options, dict[str, T]]:
    """The description and the tensors of a stored "model" or "checkpoint", or the options of a "config", as of today.

    Only the tensors' names are looked at. A config has none.
    """
    if kind not in ("model", "checkpoint", "config"):
        return description, dict(tensors)
    stored = deepcopy(description)
    if kind == "model" and "spec" in stored.get("attention", ()):
        stored["attention"]["layer"] = stored["attention"].pop("spec")
    if kind == "checkpoint":
        parts = {name: name.partition(".") for name in tensors}
        tensors = {_CHECKPOINT_PARTS.get(x, x) + dot + rest: tensors[name] for name, (x, dot, rest) in parts.items()}
    if version >= 3:
        return stored, dict(tensors)

    names = " ".join(tensors)
    if kind == "model":
        stored.setdefault("network", None)
        _upgrade_generator(stored["model"], stored["attention"], names if stored["network"] else "")
        l1, stored["framing"] = stored.pop("validation_l1"), stored.pop("habits", None)
        stored["validation"] = stored.get("validation") or ({} if l1 is None else {"l1": l1})
    if kind == "checkpoint":
        stored["framing"] = stored["progress"]["record"] = None
        stored["progress"]["data"]["content"] = ""  # which equals no dataset's digest
    if options := stored if kind == "config" else stored.get("options"):
        _upgrade_run(options, names)
    return stored, {_GUIDED_WEIGHT.sub(r"\1prior.\2", name): x for name, x in tensors.items()}


def _upgrade_run(options: Options, names: str) -> None:
    for section, implied in _IMPLIED.items():
        if section != "loggers" or section not in options:
            options[section] = deepcopy(implied) | options.get(section, {})
    model, perceptual, loss = options["model"], options["perceptual"], options["loss"]
    _upgrade_generator(model, options["attention"], names if options["generator"]["network"] else "")

    # ResNet-18's distance alone had a pixel term and heeded `stages`; the pyramid heeded no option.
    perceptual["pixels"] = perceptual["pixels_on_affine"] = 0.0 if perceptual["kind"] == "vgg" else 1.0
    if perceptual["kind"] != "resnet18":
        perceptual["stages"] = 5
    if perceptual["kind"] == "pyramid":
        perceptual["jitter"] = 0
    for name, term in list(loss["terms"].items()):
        term["_target_"] = _CLASSES.get(term["_target_"], term["_target_"])
        if term["_target_"] == "gpa.losses.position.Position" and not model["tracking"]:
            del loss["terms"][name]  # it was left out of the objective


def _upgrade_generator(model: Options, attention: Options, users_weights: str) -> None:
    """Drop the parts that the model's options named and its generator ignored."""
    for name, value in _IMPLIED["model"].items():
        model.setdefault(name, value)
    model["conditions"] = []
    if users_weights:  # a user's class had only the parts of the generator that it derived from
        if not (_GUIDED_WEIGHT.search(users_weights) or ".gate.logits." in users_weights):
            model["guide"] = None
        if ".log_length" not in users_weights:
            model["tracking"] = None
    if model["tracking"]:
        model["tracking"].setdefault("refining", False)
    if not (guide := model["guide"]):
        return
    model["guide"] = {"yielding": False, "anchored": False, "pasted": False} | guide
    model["guide"]["content_gain"] = guide.get("content_gain") or (0.3 if guide["coordinates"] else 1.0)
    model["tracking"] = None

    # The levels that followed the guide were never normalised.
    steerable = attention["heads"] == 1 and attention["affinity"] == "euclidean"
    exact = attention["kind"] in ("gpa", "full", "none")
    heights = [model["height"] >> level for level in range(len(model["channels"]))]
    ranges = [None if steerable and (exact or x <= attention["full_size"]) else model["logit_range"] for x in heights]
    model["logit_range"] = ranges if len(set(ranges)) > 1 else ranges[0]
