"""A trained model, ready for any photo."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from PIL import Image

from gpa.data.canvas import Placement, Size, to_pixels, to_signed
from gpa.data.dataset_framing import DatasetFraming
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.inference.detector import Detector
from gpa.inference.framing import as_in_training, crop_for, lies_within, onto, parts_shown
from gpa.inference.inputs import ImageLike, Person, PoseLike, as_person, as_pose
from gpa.models.model_file import find_model, load_framing, load_model

Frame = Literal["auto", "none"]
MAX_SOURCES = 16
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """The source photos, encoded once for any number of targets. `pixels` is (S, H, W, 3), on the canvas."""

    people: Sequence[Person]
    frame: Frame
    placements: list[Placement]
    pixels: np.ndarray
    code: Any


@dataclass(frozen=True)
class Targets:
    """Poses (n, 18, 3) on the canvas, and the way from the canvas to the result."""

    poses: np.ndarray
    result: Placement


class Model:
    """What `gpa.load` returns. `morph` is its public method; the others are steps that the commands share."""

    def __init__(
        self, path: str | PathLike[str], device: str = "auto", detector_weights: Any = None, allow: Collection[str] = ()
    ) -> None:
        file, self.device = find_model(Path(path).expanduser()), choose_device(device)
        self.generator = load_model(file, allow=allow)[0].to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.size: Size = self.generator.architecture.size
        self.habits = load_framing(file) or DatasetFraming.standard(self.size)
        self.picture = self.habits.picture(self.size)
        self.detector = Detector(detector_weights and Path(detector_weights), self.device)

    def morph(
        self,
        source: ImageLike | Sequence[ImageLike],
        source_pose: PoseLike | Sequence[PoseLike | None] | None = None,
        target_pose: PoseLike | None = None,
        *,
        target: ImageLike | None = None,
        frame: Frame = "auto",
        fit: bool = True,
    ) -> Image.Image:
        """Draw the person in `source` in another pose.

        Args:
            source: a path, a PIL image or a uint8 array; or a list of them, of one outfit.
            source_pose: a keypoint file or an array (18, 3) in the photo's pixels; or a list of them. None takes the
                keypoint file beside the photo, or else detects the pose.
            target_pose: the same, in the pixels of `target` if that is given.
            target: a photo whose pose to take.
            frame: "auto" crops around the figure as the training data did, and returns the model's own size. "none"
                takes the whole photo, and returns its size.
            fit: scale and move the target pose onto the source's body.
        """
        several = isinstance(source, list | tuple)
        images: Any = source if several else [source]
        poses: Any = source_pose if several and source_pose is not None else [source_pose] * len(images)
        if not isinstance(poses, list | tuple | np.ndarray) or len(poses) != len(images):
            raise UserError(f"There are {len(images)} sources. Give source_pose as a list with a pose for each.")
        sources = self.encode([as_person(*x, "source", self.detector) for x in zip(images, poses, strict=True)], frame)
        if target is not None:
            person = as_person(target, target_pose, "target", self.detector)
            targets = self.place(sources, person.pose[None], fit, person.image.size)
        elif target_pose is not None:
            targets = self.place(sources, as_pose(target_pose, sources.people[0].image.size, "target_pose")[None], fit)
        else:
            raise UserError("There is no pose to draw. Give target_pose, or a photo as target.")
        return targets.result.image(self.draw(sources, targets.poses[0]))

    @torch.no_grad()
    def encode(self, people: Sequence[Person], frame: Frame) -> Sources:
        if frame not in get_args(Frame):
            raise UserError(f"frame={frame!r} is not possible. Use auto or none.")
        if not 1 <= len(people) <= MAX_SOURCES:
            raise UserError(f"There are {len(people)} sources. Give 1 to {MAX_SOURCES}.")
        placements = [self._placement(person, frame) for person in people]
        pixels = np.stack([np.asarray(x.image(person.image)) for x, person in zip(placements, people, strict=True)])
        poses = np.stack([x.pose(person.pose) for x, person in zip(placements, people, strict=True)])
        images, joints = (torch.tensor(x, device=self.device)[None] for x in (pixels, poses))
        return Sources(people, frame, placements, pixels, self.generator.encode_source(to_signed(images), joints))

    def place(self, sources: Sources, poses: np.ndarray, fit: bool, size: Size | None = None) -> Targets:
        """Put target `poses` (n, 18, 3) on the canvas, from an image of `size` or by default the first source."""
        body, placement, auto = sources.people[0].pose[None], sources.placements[0], sources.frame == "auto"
        if size and not (fit or auto):
            placement = self.habits.whole_file(size, self.size)
        placed = np.stack([placement.pose(pose) for pose in (onto(poses, body)(poses) if fit else poses)])
        if not auto:
            if not lies_within(placed, (-self.size[0], -self.size[1], 2 * self.size[0], 2 * self.size[1])):
                _log.warning("warning: the target pose lies far outside the picture. Fit it, or use the frame auto.")
            return Targets(placed, placement.back())
        # A whole figure does not go into a portrait's frame, nor the reverse: such a target is framed on its own.
        alike = (parts_shown(poses) == parts_shown(body)).all() and lies_within(placed, self.picture)
        if not alike if fit else size:
            placed = as_in_training(poses, self.habits, self.size)(poses)
        elif not lies_within(placed, self.picture):
            _log.warning("warning: the target pose reaches outside the source's frame. Fitting it would bring it in.")
        size = self.picture[2] - self.picture[0], self.picture[3] - self.picture[1]
        return Targets(placed, Placement(self.size, self.picture, size, (0, 0, *size)))

    @torch.no_grad()
    def draw(self, sources: Sources, pose: np.ndarray) -> Image.Image:
        """The whole canvas, for a pose on it."""
        output = self.generator.draw(sources.code, torch.tensor(pose, device=self.device)[None])
        if not output.isfinite().all():
            raise UserError("The model's output is not finite: its training diverged. Try its best.safetensors.")
        return Image.fromarray(to_pixels(output)[0])

    def _placement(self, person: Person, frame: Frame) -> Placement:
        if frame == "none":
            return self.habits.whole_file(person.image.size, self.size)
        move = as_in_training(person.pose[None], self.habits, self.size)
        return crop_for(move, person.image.size, self.size, self.picture, person.name)
