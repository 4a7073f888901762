"""A model's output for each pair, and its loss on them."""

from collections.abc import Callable, Iterator, Sequence

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate

from gpa.data.canvas import Placement, to_pixels, to_signed
from gpa.data.photos import Pair
from gpa.errors import UserError
from gpa.models import Generator


def generate(
    generator: Generator, pairs: Sequence[Pair], batch_size: int, warp_alone: bool = False
) -> Iterator[Image.Image]:
    """Computed in float32, and returned in the frame and size of each target's file."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    for start in range(0, len(pairs), batch_size):
        batch = pairs[start : start + batch_size]
        placements = [Placement.fit(pair.target.size, size, pair.target.framing) for pair in batch]
        examples = [
            (*pair.sources_on_canvas(size), placement.pose(pair.target.pose))
            for pair, placement in zip(batch, placements, strict=True)
        ]
        source, source_pose, target_pose = (x.to(device) for x in default_collate(examples))
        with torch.no_grad():
            outputs = (generator.warp_alone if warp_alone else generator)(to_signed(source), source_pose, target_pose)
        if not outputs.isfinite().all():
            raise UserError(
                f"The model's output for {batch[0].source.path} or a pair after it is not finite: its training "
                "diverged. Use an earlier model, such as best.safetensors, or lower trainer.learning_rate."
            )
        for pixels, placement in zip(to_pixels(outputs), placements, strict=True):
            yield placement.back().image(Image.fromarray(pixels))


@torch.no_grad()
def training_losses(
    generator: Generator, pairs: Sequence[Pair], distance: Callable[[Tensor, Tensor], Tensor], batch_size: int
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


def output_name(pair: Pair) -> str:
    """As GFLA and NTED name theirs."""
    return f"{pair.source.stem}_2_{pair.target.stem}_vis.png"
