"""A model's output for each pair, and its loss on them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data import default_collate

from gpa.attention.tensors import without_tf32
from gpa.data.canvas import Placement, to_pixels, to_signed
from gpa.data.maps import MapSet, expand_maps
from gpa.data.photos import Pair
from gpa.data.sampling import stable_hash
from gpa.devices import seeded
from gpa.errors import UserError
from gpa.evaluation.protocols import Framed
from gpa.evaluation.scores import MODEL_ROW
from gpa.models import PoseGenerator
from gpa.models.geometry import warp

Distance = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Given:
    """What a generator is given beside the pairs: the seed of its noise, and where its conditions lie."""

    seed: int = 0
    maps: MapSet = field(default_factory=dict)


NOTHING = Given()


@dataclass(frozen=True)
class Outputs:
    """What is scored. For some places among the `pairs`, `stream` yields each row's output, or why there is none.

    `file` names the output at a place, relative to the outputs' folder. If `save_to` is set, scoring writes it there.
    A model's outputs have its `generator`, the `batch_size` at which it draws, and what it is `given`.
    """

    pairs: Sequence[Pair]
    stream: Callable[[range], Iterable[Mapping[str, Framed] | UserError]]
    file: Callable[[int], str]
    generator: PoseGenerator | None = None
    batch_size: int = 1
    given: Given = NOTHING
    save_to: Path | None = None

    def image(self, place: int) -> Image.Image:
        """The method's output for a pair that has one, in the frame and size of the target's file."""
        (rows,), target = self.stream(range(place, place + 1)), self.pairs[place].target
        if isinstance(rows, UserError):
            raise rows
        return rows[MODEL_ROW].as_file(target.size, target.framing)


def model_outputs(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, given: Given, **controls: Sequence[Pair]
) -> Outputs:
    """A model's outputs, named as GFLA names its own. Each of the `controls` that has pairs is a further row."""
    rows = {row: own for row, own in {MODEL_ROW: pairs, **controls}.items() if own}

    def stream(places: range) -> Iterator[dict[str, Framed]]:
        drawn = (draw(generator, [rows[x][n] for n in places], batch_size, x == "warp_alone", given) for x in rows)
        return (dict(zip(rows, outputs, strict=True)) for outputs in zip(*drawn, strict=True))

    names = [f"{pair.source.stem}_2_{pair.target.stem}_vis.png" for pair in pairs]
    return Outputs(pairs, stream, names.__getitem__, generator, batch_size, given)


def generate(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, given: Given = NOTHING
) -> Iterator[Image.Image]:
    """The model's output for each pair, in the frame and size of the target's file."""
    for pair, output in zip(pairs, draw(generator, pairs, batch_size, False, given), strict=True):
        yield output.as_file(pair.target.size, pair.target.framing)


def draw(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, warp_alone: bool, given: Given
) -> Iterator[Framed]:
    """The model's output for each pair: at the model's own size, without the canvas's padding."""
    for batch in _batches(generator, pairs, batch_size):
        outputs = draw_batch(generator, batch, given, warp_alone, as_files=True)
        if not outputs.isfinite().all():
            raise UserError(
                f"The model's output for {batch[0].source.path} or a pair after it is not finite: its training "
                "diverged. Use an earlier model, such as best.safetensors, or lower trainer.learning_rate."
            )
        for pixels, pair in zip(to_pixels(outputs), batch, strict=True):
            box = Placement.fit(pair.target.size, generator.architecture.size, pair.target.framing).canvas_box
            yield Framed(Image.fromarray(pixels).crop(box), replace(pair.target.framing, bar=0.0))


@torch.no_grad()
@without_tf32()
def draw_batch(
    generator: PoseGenerator, pairs: Sequence[Pair], given: Given, warp_alone: bool = False, as_files: bool = False
) -> Tensor:
    """The canvases (B, 3, H, W) in float32. A warped target is warped on the canvas, or `as_files` before that."""
    model, device, examples = generator.architecture, next(generator.parameters()).device, []
    for pair in pairs:
        placement = Placement.fit(pair.target.size, model.size, pair.target.framing)
        pose = placement.pose(pair.target.pose) if as_files else pair.target.on_canvas(model.size)[1]
        maps = pair.maps_on_canvas(given.maps, model.size, as_files)
        examples.append((*pair.sources_on_canvas(model.size), pose, *maps))
    source, source_pose, target_pose, *pixels = tree_map(lambda x: x.to(device), default_collate(examples))
    inputs = to_signed(source), source_pose, target_pose
    if warp_alone:
        return warp.warp_alone(*inputs, scene=bool(model.guide and model.guide.scene))
    with seeded(stable_hash(f"{given.seed} {pairs[0].source.stem} {pairs[0].target.stem}"), device):
        return generator(*inputs, *model.conditions_in(*(expand_maps(model.maps, x) for x in pixels)))


@torch.no_grad()
@without_tf32()
def training_losses(
    generator: PoseGenerator, pairs: Sequence[Pair], distance: Distance, batch_size: int, given: Given = NOTHING
) -> dict[str, list[float]]:
    """The distance to each truth as training takes it, on the model's canvas: for the model and the two baselines."""
    size, losses = generator.architecture.size, {row: list[float]() for row in ("model", "copy_source", "blank")}
    for batch in _batches(generator, pairs, batch_size):
        output = draw_batch(generator, batch, given)
        pixels = default_collate([(x.sources_on_canvas(size)[0][0], x.target.on_canvas(size)[0]) for x in batch])
        source, target = (to_signed(x.to(output.device)) for x in pixels)
        for values, image in zip(losses.values(), (output, source, torch.ones_like(target)), strict=True):
            values += distance(image, target).tolist()
    return losses


def _batches(generator: PoseGenerator, pairs: Sequence[Pair], size: int) -> Iterator[Sequence[Pair]]:
    """A user's class may draw noise. It gets one pair at a time, so that the seed and the pair alone decide that."""
    size = 1 if generator.spec or generator.attention.layer else size
    return (pairs[start : start + size] for start in range(0, len(pairs), size))
