"""A run's pace and memory, and the warnings that its log gives cause for."""

import math
import sys
from collections.abc import Mapping, Sequence

import torch

SLOW_LOADER = 0.3  # the share of the time spent waiting from which the loader is the bottleneck
# A discriminator has won when its mean logits are this far apart and its loss is below this. The gap alone would also
# name one that is sure of most patches and still learns from the rest.
_WON_GAP, _WON_LOSS = 8.0, 0.1
# One is at chance when its loss is near 2·ln 2 and its logits are this close, in the steps by which it should have
# learnt. Later, a good generator can bring it there.
_CHANCE_GAP, _CHANCE_LOSS, _CHANCE_STEPS = 0.1, 1.35, range(250, 2000)
_FEWEST_STEPS = 10  # from which a mean is worth a warning


def pace_figures(steps: Sequence[tuple[float, float]], batch_size: int, device: torch.device) -> dict[str, float]:
    """The pace under its names in the log, from each step's seconds: in all, and waiting for its batch."""
    if not (seconds := sum(total for total, _ in steps)):
        return {}
    rate, wait = len(steps) * batch_size / seconds, sum(waiting for _, waiting in steps) / seconds
    return {"images_per_second": rate, "loader_wait": wait, "peak_memory": peak_memory(device)}


def peak_memory(device: torch.device) -> int:
    """The most bytes that this process has held: on a GPU allocated, and elsewhere resident. 0 on Windows."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def health_warnings(line: Mapping[str, float], steps: int) -> dict[str, str]:
    """What is wrong by a line of the log that averages so many `steps`, by its subject."""
    warnings = {}
    for prefix in (name.removesuffix("real_logit") for name in line if name.endswith("real_logit")):
        real, fake, loss = (line.get(prefix + name, math.nan) for name in ("real_logit", "fake_logit", "discriminator"))
        if real - fake > _WON_GAP and loss < _WON_LOSS:
            warnings[prefix] = (
                f"the {prefix}discriminator has won: its mean logit is {real:.1f} for photos and {fake:.1f} for drawn "
                "images, so it teaches little. If that lasts, resume with a lower trainer.discriminator_learning_rate, "
                "or start again with trainer.mirror=true or, for the discriminator on pixels, a higher loss.r1_gamma."
            )
        if real - fake < _CHANCE_GAP and loss > _CHANCE_LOSS and line.get("step") in _CHANCE_STEPS:
            warnings[prefix] = (
                f"the {prefix}discriminator is at chance: its loss is {loss:.2f}, and guessing gives 1.39. So it does "
                "not sharpen the pictures. If that lasts, start again with a lower loss.adversarial or, for the one on "
                "pixels, a lower loss.discriminator_heatmap_gain or loss.r1_gamma, or a higher "
                "loss.discriminator_detail_gain."
            )
    if line.get("loader_wait", 0) > SLOW_LOADER:
        warnings["loader"] = (
            f"the loader is the bottleneck: {line['loader_wait']:.0%} of the time goes to waiting for batches. Raise "
            "trainer.workers and the job's CPU cores, or copy the data to a local disk."
        )
    return warnings if steps >= _FEWEST_STEPS else {}
