"""A trained model, ready for any photo."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_map

from gpa.attention.tensors import without_tf32
from gpa.data.canvas import Placement, Size, to_pixels, to_signed
from gpa.data.dataset_framing import DatasetFraming
from gpa.data.images import as_rgb
from gpa.data.maps import Maps, expand_maps
from gpa.data.poses.pose import OTHER_SIDE, Order, Pose, share_outside
from gpa.data.sampling import stable_hash
from gpa.devices import choose_device, seeded
from gpa.errors import UserError
from gpa.inference.detector import Detector, DetectorKind
from gpa.inference.framing import as_in_training, crop_for, fitted_in_photo, lies_within, onto, parts_shown
from gpa.inference.garments import Garment, wear_different_outfits
from gpa.inference.inputs import ImageLike, Person, PoseLike, as_map, as_person, as_pose, with_mask
from gpa.inference.photo.reposing import Wearer
from gpa.inference.photo.rig import Rig
from gpa.models.model_file import describe_model, find_model, load_model

Frame = Literal["auto", "none", "photo"]
MAX_SOURCES = 16
_MOST_TURN = 0.35  # torso lengths by which the shoulders' width may change in a photo
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    """The source photos, encoded at most once for all targets. `pixels` are (S, H, W, 3), on the canvas."""

    people: Sequence[Person]
    frame: Frame
    placements: list[Placement]
    pixels: Callable[[], np.ndarray]
    code: Callable[[], Any]
    wearer: Wearer | None = None  # for the frame photo
    seed: int = 0  # of the generator's noise, which is the same for every target


@dataclass(frozen=True)
class Targets:
    """Poses (n, 18, 3) on the canvas, and the way from the canvas to the result."""

    poses: np.ndarray
    result: Placement
    maps: Sequence[Maps] = ()  # those of a single pose, for a model with conditions


class Model:
    """What `gpa.load` returns. A call and `morph` are public; the others are steps that the commands share."""

    def __init__(
        self, path: Path, device: str, detector_weights: Any, allow: Collection[str], detector: DetectorKind
    ) -> None:
        file, self.device = find_model(path.expanduser()), choose_device(device)
        self.generator = load_model(file, allow=allow)[0].to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.size: Size = self.generator.architecture.size
        self.framing = describe_model(file).framing or DatasetFraming.standard(self.size)
        self.picture = self.framing.picture(self.size)
        self.detector = Detector(detector_weights and Path(detector_weights), self.device, kind=detector)

    @without_tf32()
    def __call__(
        self, source: Tensor, source_pose: Tensor, target_pose: Tensor, *, source_maps: Any = (), target_maps: Any = ()
    ) -> Tensor:
        """Images (B, 3, H, W) in [−1, 1] on the model's device, for a batch as `gpa.data.PairDataset` gives it."""
        model, lead = self.generator.architecture, source.shape[:-3]
        given: dict[str, Any] = {"source": source, "source_pose": source_pose, "target_pose": target_pose}
        shapes = [(*(lead or [1]), 3, *self.size[::-1]), (*lead, 18, 3), (len(source), 18, 3)]
        for name, kind in model.maps.items():
            given |= {f"source_maps[{name}]": dict(source_maps).get(name)}
            given |= {f"target_maps[{name}]": dict(target_maps).get(name)}
            shapes += [(*x, kind.width, *self.size[::-1]) for x in (lead, lead[:1])]
        for (name, x), shape in zip(given.items(), shapes, strict=True):
            if not (torch.is_tensor(x) and x.is_floating_point() and x.shape == shape):
                raise UserError(f"{name} has to be a tensor of floats, of the shape {shape}. See gpa.data.PairDataset.")
        inputs = source, source_pose, target_pose, *model.conditions_in(source_maps, target_maps)
        return self.generator(*tree_map(lambda x: x.to(self.device, torch.float32), inputs)).clamp(-1, 1)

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
        source_maps: Mapping[str, ImageLike | Sequence[ImageLike]] | None = None,
        target_maps: Mapping[str, ImageLike] | None = None,
        seed: int = 0,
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
            source_maps: for a model with conditions, each one's map of the source by name; or a list of them.
            target_maps: those that lie over the target pose.
            seed: of the noise, for a generator that draws any.
        """
        several = isinstance(source, list | tuple)
        images: Any = source if several else [source]
        poses: Any = source_pose if several and source_pose is not None else [source_pose] * len(images)
        if not isinstance(poses, list | tuple | np.ndarray) or len(poses) != len(images):
            raise UserError(f"There are {len(images)} sources. Give source_pose as a list with a pose for each.")
        people = [as_person(*x, "source", self.detector) for x in zip(images, poses, strict=True)]
        donors = self.donors({"top": (top, top_pose), "bottom": (bottom, bottom_pose)})
        sources = self.encode(people, frame, donors, mask, source_maps, seed)
        if target is None and target_pose is None:
            raise UserError("There is no pose to draw. Give target_pose, or a photo as target.")
        targets = self.target(sources, target, target_pose, fit, target_maps)
        return self.render(sources, targets, targets.poses[0])

    def target(self, sources: Sources, image: Any, joints: Any, fit: bool, maps: Any, order: Order = "auto") -> Targets:
        """One target on the canvas, from a photo or its keypoints or both. Its maps move as its joints do."""
        person = None if image is None else as_person(image, joints, "target", self.detector, order)
        size = (person or sources.people[0]).image.size
        pose = person.pose if person else as_pose(joints, size, "target_pose", order)
        targets = self.place(sources, pose[None], fit, size if person else None)
        placement = _placement_between(pose, size, targets.poses[0], self.size) if maps else targets.result
        placed = self._maps("target", maps or {}, [placement])
        return replace(targets, maps=tree_map(lambda x: x[:, 0], placed))

    def donors(self, given: Mapping[Garment, tuple[Any, Any]], order: Order = "auto") -> dict[Garment, Person]:
        """The people to take garments from, for each garment's photo and pose."""
        if lone := next((name for name, (photo, pose) in given.items() if photo is None and pose is not None), None):
            raise UserError(f"There is a pose for the {lone}, and no photo. Give the photo too.")
        return {name: as_person(*x, name, self.detector, order) for name, x in given.items() if x[0] is not None}

    def encode(
        self,
        people: Sequence[Person],
        frame: Frame,
        donors: Mapping[Garment, Person] | None = None,
        mask: ImageLike | None = None,
        maps: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Sources:
        if frame not in get_args(Frame):
            raise UserError(f"frame={frame!r} is not possible. Use auto, none or photo.")
        if not 1 <= len(people) <= MAX_SOURCES:
            raise UserError(f"There are {len(people)} sources. Give 1 to {MAX_SOURCES}.")
        if mask is not None and frame != "photo":
            raise UserError("A mask is only used with the frame photo. Choose that frame, or leave the mask out.")
        people = [people[0] if mask is None else with_mask(people[0], mask), *people[1:]]
        wearer = self._wearer(people[0], donors or {}) if frame == "photo" else None
        if donors and not wearer:  # the model is given photos in which the garments are worn already
            people = [replace(x, image=as_rgb(self._wearer(x, donors).reposed(x.pose))) for x in people]
        placements = [self._placement(person, frame) for person in people]
        placed = list(zip(placements, people, strict=True))
        pixels = cache(lambda: np.stack([np.asarray(x.image(person.image)) for x, person in placed]))
        poses = np.stack([x.pose(person.pose) for x, person in placed])
        if len(people) > 1 and wear_different_outfits(pixels(), poses):
            _log.warning(
                "warning: the sources seem to show different outfits, which would be mixed. To take one garment from "
                "another photo, use --top or --bottom."
            )
        conditions = self._maps("source", maps or {}, placements)

        @cache
        def code() -> Any:
            images, joints = (torch.tensor(x, device=self.device)[None] for x in (pixels(), poses))
            with torch.no_grad(), without_tf32(), seeded(stable_hash(f"{seed} source"), self.device):
                return self.generator.encode_source(to_signed(images), joints, *conditions)

        return Sources(people, frame, placements, pixels, code, wearer, seed)

    def place(self, sources: Sources, poses: np.ndarray, fit: bool, size: Size | None = None) -> Targets:
        """Put target `poses` (n, 18, 3) on the canvas, from an image of `size` or by default the first source."""
        if sources.frame == "photo":
            return self._place_in_photo(sources.people[0], poses, fit, size)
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
        draw, result = partial(self.draw, sources, pose, *targets.maps), targets.result
        return sources.wearer.reposed(result.pose(pose), (draw, result)) if sources.wearer else result.image(draw())

    @torch.no_grad()
    @without_tf32()
    def draw(self, sources: Sources, pose: np.ndarray, *maps: Maps) -> Image.Image:
        """The whole canvas, for a pose on it."""
        if self.generator.architecture.conditions and not maps:
            raise UserError("This model has conditions, so each target needs its maps. Use morph, which takes them.")
        with seeded(stable_hash(f"{sources.seed} target"), self.device):
            output = self.generator.draw(sources.code(), torch.tensor(pose, device=self.device)[None], *maps)
        if not output.isfinite().all():
            raise UserError("The model's output is not finite: its training diverged. Try its best.safetensors.")
        return Image.fromarray(to_pixels(output)[0])

    def _maps(self, role: str, given: Mapping[str, Any], placements: Sequence[Placement]) -> list[Maps]:
        """The generator's arguments (1, S, C, H, W) for the maps of the source's or the target's photos."""
        model, pixels = self.generator.architecture, {}
        listed = {name: x if isinstance(x, list | tuple) else [x] for name, x in given.items()}
        if {name: len(x) for name, x in listed.items()} != dict.fromkeys(model.conditions, len(placements)):
            raise UserError(
                f"The model's conditions are [{', '.join(model.conditions)}]. Give a map of each, and no other, for "
                f"each {role} photo: as --{role}-map NAME FILE, or in Python as {role}_maps."
            )
        for name, images in listed.items():
            photos = zip(images, placements, strict=True)
            placed = [x.map(as_map(model.maps[name], image, x.size, f"{role}_maps[{name}]")) for image, x in photos]
            pixels[name] = torch.tensor(np.stack(placed), device=self.device)[None]
        return model.conditions_in(expand_maps(model.maps, pixels))

    def _wearer(self, person: Person, donors: Mapping[Garment, Person]) -> Wearer:
        wearer = Wearer(self._masked(person))
        if (donor := donors.get("bottom")) and (donor.pose[[10, 13], 2] > 0).sum() < (
            person.pose[[10, 13], 2] > 0
        ).sum():
            _log.warning(
                "warning: %s: it lacks an ankle, so the legs may be cut off. Use a full-length photo.", donor.name
            )
        wearer.donors = [Wearer(self._masked(donors[name]), wearer, name) for name in sorted(donors)]
        return wearer

    def _masked(self, person: Person) -> Person:
        """The person with a mask: the given one, a cut-out's own, or else the detector's."""
        if person.mask is not None:
            return person
        alpha = np.asarray(person.saved.getchannel("A")) if person.saved and person.saved.mode == "RGBA" else None
        if alpha is not None and not person.others and (alpha == 0).mean() > 0.3:
            return replace(person, mask=(alpha > 127).view(np.uint8), mask_is_given=True)
        mask, others = self.detector.mask(person.image, person.pose)
        if mask is None:
            _log.info("MediaPipe gave no mask of %s, so it is cut out by its colours.", person.name)
        return replace(person, mask=mask, others=person.others or others)

    def _place_in_photo(self, person: Person, poses: np.ndarray, fit: bool, size: Size | None) -> Targets:
        own, breadths = Rig.of(person.pose).breadth(), np.array([Rig.of(pose).breadth() for pose in poses])
        if (abs(breadths - own) > _MOST_TURN).any():
            _log.warning(
                "warning: the target pose turns the person, and the photo shows one side only. Their limbs move, and "
                "they keep facing as they do. For a turn, use a photo from that side, or --frame auto."
            )
        poses = np.where((breadths * own < 0)[:, None, None], poses[:, OTHER_SIDE], poses)
        if fit:
            poses = fitted_in_photo(poses, person.pose, person.image.size)
        elif size:
            poses = Placement.fit(size, person.image.size).pose(poses)
        if share_outside(poses[0], person.image.size) > 0.5:
            remedy = "" if fit else " Leave out --no-fit."
            _log.warning("warning: most of the target pose lies outside the photo.%s", remedy)
        framed = as_in_training(poses, self.framing, self.size)
        placement = crop_for(framed, person.image.size, self.size, self.picture, "The target")
        return Targets(placement.pose(poses), placement.back())

    def _placement(self, person: Person, frame: Frame) -> Placement:
        if frame == "none":
            return self.framing.whole_file(person.image.size, self.size)
        move = as_in_training(person.pose[None], self.framing, self.size)
        return crop_for(move, person.image.size, self.size, self.picture, person.name)


def _placement_between(pose: Pose, size: Size, placed: Pose, canvas_size: Size) -> Placement:
    """The placement that has scaled and shifted a pose, in an image of `size`, to where it is on the canvas."""
    old, new = (x[x[:, 2] > 0, :2] + 0.5 for x in (pose, placed))
    scale = (old.std(0) + 1e-3) / (new.std(0) + 1e-3)
    box = (np.array([(0, 0), canvas_size]) - new.mean(0)) * scale + old.mean(0)
    return Placement(size, tuple(box.round().astype(int).ravel()), canvas_size, (0, 0, *canvas_size))
