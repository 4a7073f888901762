"""A trained model, ready for any photo."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from PIL import Image

from gpa.attention.probing import Probe, recording
from gpa.attention.tensors import without_tf32
from gpa.data.canvas import Placement, Size, to_pixels, to_signed
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.poses.pose import Order, points_of, share_outside
from gpa.devices import choose_device
from gpa.errors import UserError
from gpa.inference.detector import Detector, DetectorKind
from gpa.inference.framing import as_in_training, crop_for, lies_within, onto, parts_shown, with_own_build
from gpa.inference.garments import Garment, garment_regions, skin_change, skin_colour, wear_different_outfits
from gpa.inference.inputs import ImageLike, Person, PoseLike, as_mask, as_person, as_pose
from gpa.inference.photo.reposing import Drawn, Wearer, repose
from gpa.models.model_file import describe_model, find_model, load_model

Frame = Literal["auto", "none", "photo"]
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
    garments: Mapping[Garment, "Sources"] = field(default_factory=dict)  # from other photos
    wearer: Wearer | None = None  # for the frame photo


@dataclass(frozen=True)
class Targets:
    """Poses (n, 18, 3) on the canvas, and the way from the canvas to the result."""

    poses: np.ndarray
    result: Placement


class Model:
    """What `gpa.load` returns. `morph` is its public method; the others are steps that the commands share."""

    def __init__(
        self, path: Path, device: str, detector_weights: Any, allow: Collection[str], detector: DetectorKind
    ) -> None:
        file, self.device = find_model(path.expanduser()), choose_device(device)
        self.generator = load_model(file, allow=allow)[0].to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.size: Size = self.generator.architecture.size
        self.framing = describe_model(file).framing or DatasetFraming.standard(self.size)
        self.picture = self.framing.picture(self.size)
        self.detector = Detector(detector_weights and Path(detector_weights), self.device, kind=detector)

    def morph(
        self,
        source: ImageLike | Sequence[ImageLike],
        source_pose: PoseLike | Sequence[PoseLike | None] | None = None,
        target_pose: PoseLike | None = None,
        *,
        target: ImageLike | None = None,
        frame: Frame = "auto",
        fit: bool = True,
        mask: ImageLike | None = None,
        top: ImageLike | None = None,
        top_pose: PoseLike | None = None,
        bottom: ImageLike | None = None,
        bottom_pose: PoseLike | None = None,
    ) -> Image.Image:
        """Draw the person in `source` in another pose.

        Args:
            source: a path, a PIL image or a uint8 array; or a list of them, of one outfit.
            source_pose: a keypoint file or an array (18, 3) in the photo's pixels; or a list of them. None takes the
                keypoint file beside the photo, or else detects the pose.
            target_pose: the same, in the pixels of `target` if that is given.
            target: a photo whose pose to take.
            frame: "auto" crops around the figure as the training data did, and returns the model's own size. "none"
                takes the whole photo, and returns its size. "photo" returns the photo itself, with the person re-posed.
            fit: scale and move the target pose onto the source's body.
            mask: for the frame "photo", the person in white on black. By default it is found.
            top: a photo from which to take the top, with its keypoints in `top_pose` or as for a source.
            bottom: likewise, for the trousers or the skirt.
        """
        several = isinstance(source, list | tuple)
        images: Any = source if several else [source]
        poses: Any = source_pose if several and source_pose is not None else [source_pose] * len(images)
        if not isinstance(poses, list | tuple | np.ndarray) or len(poses) != len(images):
            raise UserError(f"There are {len(images)} sources. Give source_pose as a list with a pose for each.")
        people = [as_person(*x, "source", self.detector) for x in zip(images, poses, strict=True)]
        donors = self.donors({"top": (top, top_pose), "bottom": (bottom, bottom_pose)})
        sources = self.encode(people, frame, donors, mask)
        if target is not None:
            person = as_person(target, target_pose, "target", self.detector)
            targets = self.place(sources, person.pose[None], fit, person.image.size)
        elif target_pose is not None:
            targets = self.place(sources, as_pose(target_pose, sources.people[0].image.size, "target_pose")[None], fit)
        else:
            raise UserError("There is no pose to draw. Give target_pose, or a photo as target.")
        return self.render(sources, targets, targets.poses[0])

    def donors(
        self, given: Mapping[Garment, tuple[ImageLike | None, PoseLike | None]], order: Order = "auto"
    ) -> dict[Garment, Person]:
        """The people to take garments from, for each garment's photo and pose."""
        if lone := next((name for name, (photo, pose) in given.items() if photo is None and pose is not None), None):
            raise UserError(f"There is a pose for the {lone}, and no photo. Give the photo too.")
        return {
            name: as_person(x, pose, name, self.detector, order) for name, (x, pose) in given.items() if x is not None
        }

    @torch.no_grad()
    @without_tf32()
    def encode(
        self,
        people: Sequence[Person],
        frame: Frame,
        donors: Mapping[Garment, Person] | None = None,
        mask: ImageLike | None = None,
    ) -> Sources:
        if frame not in get_args(Frame):
            raise UserError(f"frame={frame!r} is not possible. Use auto, none or photo.")
        if not 1 <= len(people) <= MAX_SOURCES:
            raise UserError(f"There are {len(people)} sources. Give 1 to {MAX_SOURCES}.")
        if mask is not None and frame != "photo":
            raise UserError("A mask is only used with the frame photo. Choose that frame, or leave the mask out.")
        placements = [self._placement(person, frame) for person in people]
        pixels = np.stack([np.asarray(x.image(person.image)) for x, person in zip(placements, people, strict=True)])
        poses = np.stack([x.pose(person.pose) for x, person in zip(placements, people, strict=True)])
        images, joints = (torch.tensor(x, device=self.device)[None] for x in (pixels, poses))
        if len(people) > 1 and wear_different_outfits(pixels, poses):
            _log.warning(
                "warning: the sources seem to show different outfits, which would be mixed. To take one garment from "
                "another photo, use --top or --bottom."
            )
        donors_frame: Frame = "photo" if frame == "photo" else "auto"
        garments = {name: self.encode([donor], donors_frame) for name, donor in (donors or {}).items()}
        code = self.generator.encode_source(to_signed(images), joints)
        sources = Sources(people, frame, placements, pixels, code, garments)
        if frame != "photo":
            return sources
        person, image = people[0], people[0].image
        found = self.detector.mask(image, person.pose) if mask is None else as_mask(mask, image.size, "mask")
        if found is None:
            _log.info("MediaPipe gave no mask of %s, so it is cut out by its colours.", person.name)
        still = self._traced(sources, poses[0], placements[0])
        return replace(sources, wearer=Wearer(replace(person, mask=found), still))

    def place(self, sources: Sources, poses: np.ndarray, fit: bool, size: Size | None = None) -> Targets:
        """Put target `poses` (n, 18, 3) on the canvas, from an image of `size` or by default the first source."""
        if sources.frame == "photo":
            return self._place_in_photo(sources, poses, fit, size)
        body, placement, auto = sources.people[0].pose[None], sources.placements[0], sources.frame == "auto"
        if size and not (fit or auto):
            placement = self.framing.whole_file(size, self.size)
        placed = placement.pose(onto(poses, body)(poses) if fit else poses)
        if not auto:
            if not lies_within(placed, (-self.size[0], -self.size[1], 2 * self.size[0], 2 * self.size[1])):
                _log.warning("warning: the target pose lies far outside the picture. Leave out --no-fit.")
            return Targets(placed, placement.back())
        # A whole figure does not go into a portrait's frame, nor the reverse: such a target is framed on its own.
        alike = (parts_shown(poses) == parts_shown(body)).all() and lies_within(placed, self.picture)
        if not alike if fit else size:
            placed = as_in_training(poses, self.framing, self.size)(poses)
        elif not lies_within(placed, self.picture):
            _log.warning("warning: the target pose reaches outside the source's frame. Fitting it would bring it in.")
        size = self.picture[2] - self.picture[0], self.picture[3] - self.picture[1]
        return Targets(placed, Placement(self.size, self.picture, size, (0, 0, *size)))

    def render(self, sources: Sources, targets: Targets, pose: np.ndarray) -> Image.Image:
        """The finished picture, for one of the targets' poses."""
        if not sources.wearer:
            return targets.result.image(self.draw(sources, pose))
        placement, garments = targets.result.back(), []
        for name, donor in sources.garments.items():
            assert donor.wearer
            drawn = self._traced(donor, pose, placement)
            pixels = self._in_own_skin(sources, donor, drawn.pixels, pose)
            garments.append((name, donor.wearer, replace(drawn, pixels=pixels)))
        return repose(sources.wearer, self._traced(sources, pose, placement), targets.result.pose(pose), garments)

    def draw(self, sources: Sources, pose: np.ndarray) -> Image.Image:
        """The whole canvas, for a pose on it."""
        regions = garment_regions(pose, self.size) if sources.garments else {}
        borrowed = {name: self._pixels(donor, pose) for name, donor in sources.garments.items()}
        canvas = self._pixels(sources, pose)  # last, since `explain` reads each level's last call
        for name, donor in sources.garments.items():
            canvas += regions[name][..., None] * (self._in_own_skin(sources, donor, borrowed[name], pose) - canvas)
        return Image.fromarray(canvas.round().clip(0, 255).astype(np.uint8))

    @torch.no_grad()
    @without_tf32()
    def _pixels(self, sources: Sources, pose: np.ndarray) -> np.ndarray:
        output = self.generator.draw(sources.code, torch.tensor(pose, device=self.device)[None])
        if not output.isfinite().all():
            raise UserError("The model's output is not finite: its training diverged. Try its best.safetensors.")
        return to_pixels(output)[0].astype(np.float32)

    def _traced(self, sources: Sources, pose: np.ndarray, placement: Placement) -> Drawn:
        """The canvas, with where the finest level's attention fetched each pixel from the first source."""
        with recording(self.generator.attention_layers().values()) as calls:
            pixels = self._pixels(sources, pose)
        if not calls:
            return Drawn(pixels, None, placement)
        layer, q, k, v = max(calls, key=lambda call: call[1].shape[2])
        positions = Probe(layer, q, k, v.shape[1]).places_in_first(len(sources.people), self.size)
        return Drawn(pixels, positions[0].permute(1, 2, 0).contiguous().cpu().numpy(), placement)

    def _in_own_skin(self, sources: Sources, donor: Sources, drawn: np.ndarray, pose: np.ndarray) -> np.ndarray:
        skins = (skin_colour(x.pixels[0], x.placements[0].pose(x.people[0].pose)) for x in (donor, sources))
        return drawn + skin_change(drawn, pose, *skins)

    def _place_in_photo(self, sources: Sources, poses: np.ndarray, fit: bool, size: Size | None) -> Targets:
        """The canvas follows the figure through the photo, at the source's scale if the pose allows it."""
        person, placement = sources.people[0], sources.placements[0]
        if fit:
            poses = with_own_build(onto(poses, person.pose[None])(poses), person.pose)
        elif size:
            poses = Placement.fit(size, person.image.size).pose(poses)
        if share_outside(poses[0], person.image.size) > 0.5:
            remedy = "" if fit else " Leave out --no-fit."
            _log.warning("warning: most of the target pose lies outside the photo.%s", remedy)
        move = onto(poses, person.pose[None])
        shift = np.tile(np.round(np.nanmean(points_of(poses - move(poses) * (1, 1, 0)), (0, 1))), 2)
        placement = replace(placement, box=tuple((placement.box + shift).astype(int).tolist()))
        if abs(move.scale - 1) > 0.2 or not lies_within(placement.pose(poses), self.picture):
            framed = as_in_training(poses, self.framing, self.size)
            placement = crop_for(framed, person.image.size, self.size, self.picture, "The target")
        return Targets(placement.pose(poses), placement.back())

    def _placement(self, person: Person, frame: Frame) -> Placement:
        if frame == "none":
            return self.framing.whole_file(person.image.size, self.size)
        move = as_in_training(person.pose[None], self.framing, self.size)
        return crop_for(move, person.image.size, self.size, self.picture, person.name)
