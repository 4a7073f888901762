"""A model's output for each pair, and its loss on them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate

from gpa.attention.tensors import without_tf32
from gpa.data.canvas import Placement, to_pixels, to_signed
from gpa.data.photos import Pair
from gpa.errors import UserError
from gpa.evaluation.protocols import Framed
from gpa.evaluation.scores import MODEL_ROW
from gpa.models import PoseGenerator
from gpa.models.geometry import warp


@dataclass(frozen=True)
class Outputs:
    """What is scored. For some places among the `pairs`, `stream` yields each row's output, or why there is none.

    `file` names the output at a place, relative to the outputs' folder. If `save_to` is set, scoring writes it there.
    A model's outputs have its `generator`, and the `batch_size` at which it draws.
    """

    pairs: Sequence[Pair]
    stream: Callable[[range], Iterable[Mapping[str, Framed] | UserError]]
    file: Callable[[int], str]
    generator: PoseGenerator | None = None
    batch_size: int = 1
    save_to: Path | None = None

    def image(self, place: int) -> Image.Image:
        """The method's output for a pair that has one, in the frame and size of the target's file."""
        (rows,), target = self.stream(range(place, place + 1)), self.pairs[place].target
        if isinstance(rows, UserError):
            raise rows
        return rows[MODEL_ROW].as_file(target.size, target.framing)


def model_outputs(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, **controls: Sequence[Pair]
) -> Outputs:
    """A model's outputs, named as GFLA names its own. Each of the `controls` that has pairs is a further row."""
    rows = {row: given for row, given in {MODEL_ROW: pairs, **controls}.items() if given}

    def stream(places: range) -> Iterator[dict[str, Framed]]:
        drawn = (draw(generator, [rows[row][n] for n in places], batch_size, row == "warp_alone") for row in rows)
        return (dict(zip(rows, outputs, strict=True)) for outputs in zip(*drawn, strict=True))

    names = [f"{pair.source.stem}_2_{pair.target.stem}_vis.png" for pair in pairs]
    return Outputs(pairs, stream, names.__getitem__, generator, batch_size)


def generate(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, warp_alone: bool = False
) -> Iterator[Image.Image]:
    """The model's output for each pair, in the frame and size of the target's file."""
    for pair, output in zip(pairs, draw(generator, pairs, batch_size, warp_alone), strict=True):
        yield output.as_file(pair.target.size, pair.target.framing)


def draw(
    generator: PoseGenerator, pairs: Sequence[Pair], batch_size: int, warp_alone: bool = False
) -> Iterator[Framed]:
    """The model's output for each pair, computed in float32: at the model's own size, without the canvas's padding."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    guide = generator.architecture.guide
    network: Any = partial(warp.warp_alone, scene=bool(guide and guide.scene)) if warp_alone else generator
    for start in range(0, len(pairs), batch_size):
        batch = pairs[start : start + batch_size]
        placements = [Placement.fit(pair.target.size, size, pair.target.framing) for pair in batch]
        examples = [
            (*pair.sources_on_canvas(size), placement.pose(pair.target.pose))
            for pair, placement in zip(batch, placements, strict=True)
        ]
        source, source_pose, target_pose = (x.to(device) for x in default_collate(examples))
        with torch.no_grad(), without_tf32():
            outputs = network(to_signed(source), source_pose, target_pose)
        if not outputs.isfinite().all():
            raise UserError(
                f"The model's output for {batch[0].source.path} or a pair after it is not finite: its training "
                "diverged. Use an earlier model, such as best.safetensors, or lower trainer.learning_rate."
            )
        for pixels, pair, placement in zip(to_pixels(outputs), batch, placements, strict=True):
            yield Framed(Image.fromarray(pixels).crop(placement.canvas_box), replace(pair.target.framing, bar=0.0))


@torch.no_grad()
@without_tf32()
def training_losses(
    generator: PoseGenerator, pairs: Sequence[Pair], distance: Callable[[Tensor, Tensor], Tensor], batch_size: int
) -> dict[str, list[float]]:
    """The distance to each truth as training takes it, on the model's canvas: for the model and the two baselines."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    losses: dict[str, list[float]] = {"model": [], "copy_source": [], "blank": []}
    for start in range(0, len(pairs), batch_size):
        examples = [(*x.sources_on_canvas(size), *x.target.on_canvas(size)) for x in pairs[start : start + batch_size]]
        source, source_pose, target, target_pose = (x.to(device) for x in default_collate(examples))
        source, target = to_signed(source), to_signed(target)
        outputs = generator(source, source_pose, target_pose), source[:, 0], torch.ones_like(target)
        for values, output in zip(losses.values(), outputs, strict=True):
            values += distance(output, target).tolist()
    return losses
