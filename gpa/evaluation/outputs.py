"""A model's output for each pair."""

from collections.abc import Iterator, Sequence

import torch
from PIL import Image
from torch.utils.data import default_collate

from gpa.data.canvas import Placement, to_pixels, to_signed
from gpa.data.photos import Pair
from gpa.errors import UserError
from gpa.models import Generator


def generate(generator: Generator, pairs: Sequence[Pair], batch_size: int) -> Iterator[Image.Image]:
    """Computed in float32, and returned in the frame and size of each target's file."""
    size, device = generator.architecture.size, next(generator.parameters()).device
    for start in range(0, len(pairs), batch_size):
        batch = pairs[start : start + batch_size]
        placements = [Placement.fit(pair.target.size, size, pair.target.framing) for pair in batch]
        examples = [
            (*pair.source.on_canvas(size), placement.pose(pair.target.pose))
            for pair, placement in zip(batch, placements, strict=True)
        ]
        source, source_pose, target_pose = (x.to(device) for x in default_collate(examples))
        with torch.no_grad():
            outputs = generator(to_signed(source), source_pose, target_pose)
        if not outputs.isfinite().all():
            raise UserError(
                f"The model's output for {batch[0].source.path} or a pair after it is not finite: its training "
                "diverged. Use an earlier model, such as best.safetensors, or lower trainer.learning_rate."
            )
        for pixels, placement in zip(to_pixels(outputs), placements, strict=True):
            yield placement.back().image(Image.fromarray(pixels))


def output_name(pair: Pair) -> str:
    """As GFLA and NTED name theirs."""
    return f"{pair.source.stem}_2_{pair.target.stem}_vis.png"
