"""Time, memory and share of the machine's peak for a whole training step. Other words are training options."""

from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from measuring import argument_parser, describe_machine, isolated, machine_peak, peak_memory, print_table, seconds_for
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map
from torch.utils.flop_counter import FlopCounterMode, _FlopCounterMode

from gpa.cli.console import console
from gpa.cli.train import compose_settings, tune_for
from gpa.data.batches import Batch, PairStream
from gpa.data.figures import figure_split
from gpa.report.costs import FLOP_FORMULAS
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer

CASES = {
    "fp32": ["trainer.precision=fp32", "trainer.batch_size=1"],
    "mixed": ["trainer.precision=auto", "trainer.batch_size=1"],
    "fp32-batch-3": ["trainer.precision=fp32"],
    "fp32-batch-3-lean": ["trainer.precision=fp32", "trainer.micro_batch=1", "trainer.checkpoint_activations=true"],
}


def main() -> None:
    parser = argument_parser(__doc__, seconds=900)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--steps", type=int, default=2, help="timed steps without R1; the fastest counts")
    parser.add_argument("--operators", action="store_true", help="only count the operators that a GPU would get")
    options, overrides = parser.parse_known_args()
    if options.operators:
        return count_operators(compose_settings(["experiment=pivot", "trainer.precision=bf16", *overrides]))
    print(describe_machine(options.device))

    def row(name: str) -> list[str]:
        words = ["experiment=pivot", "perceptual=resnet18", *CASES[name], *overrides]
        unrepeated = [*words, "trainer.checkpoint_activations=false", "trainer.compile=false"]
        flops = useful_flops(compose_settings(unrepeated))
        cells = isolated(options, measure, compose_settings(words), options.device, options.steps, flops)
        return [name, cells] if isinstance(cells, str) else [name, *cells]

    times = "s without R1", "s with R1", "s per step"
    print_table(["Case", "Computes in", *times, "GB", "TFLOP", "Peak GFLOP/s", "Of peak"], map(row, options.only))


def measure(settings: TrainSettings, device: torch.device, steps: int, flops: float) -> list[str]:
    """The table's cells for one case."""
    tune_for(settings)
    trainer, batch = Trainer(settings, device), example_batch(settings).to(device)
    # The first step makes the optimisers' state. Step 0 has R1.
    _, *plain, with_r1 = (seconds_for(partial(trainer.step, batch, step), device) for step in [1] * (1 + steps) + [0])
    seconds, gigabytes = _spread(min(plain), with_r1, settings), peak_memory(device) / 1e9
    peak, dtype = machine_peak(device, trainer.dtype), str(trainer.dtype).removeprefix("torch.")
    figures = min(plain), with_r1, seconds, gigabytes, flops / 1e12
    return [dtype, *(f"{x:.2f}" for x in figures), f"{peak / 1e9:.0f}", f"{flops / seconds / peak:.0%}"]


def useful_flops(settings: TrainSettings) -> float:
    """The products in a step's convolutions, linear layers and attention, counted on fake tensors. None is repeated."""

    def convolution_backward(d_out: Any, x: Any, weight: Any, *rest: Any, out_shape: Any) -> int:
        transposed, wanted = rest[4], rest[7]
        small = x if transposed else d_out
        return 2 * weight.numel() * small.numel() // small[1] * sum(wanted[:2])

    # An attention's backward pass has twice the products of its forward pass.
    aten, gpa = torch.ops.aten, torch.ops.gpa
    sparse, full = FLOP_FORMULAS[gpa.attend], FLOP_FORMULAS[aten._scaled_dot_product_flash_attention_for_cpu]
    formulas = FLOP_FORMULAS | {
        aten.convolution_backward: convolution_backward,  # torch's own formula overcounts depthwise filters
        aten._scaled_dot_product_flash_attention_for_cpu_backward: lambda _, *shapes, **__: 2 * full(*shapes),
        gpa.attend_backward: lambda q, k, v, routes, _, *grid, **__: 2 * sparse(q, k, v, routes, *grid),
    }
    trainer, batch, counts = Trainer(settings, torch.device("cpu")), example_batch(settings), []
    with FakeTensorMode(allow_non_fake_inputs=True) as fake:
        for step in (1, 0):
            counter = FlopCounterMode(display=False, custom_mapping=formulas)
            with _FlopCounterMode(counter):  # without the counter's hooks on modules, which R1's gradient cannot pass
                trainer.accumulate_gradients(tree_map(fake.from_tensor, batch), step)
            counts.append(counter.get_total_flops())
    return _spread(counts[0], counts[1], settings)


class OperatorCounter(TorchDispatchMode):
    operators = views = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operators += operator.namespace in ("aten", "gpa")  # the others ask for a device, or mark a profile
        self.views += operator.is_view
        return operator(*args, **(kwargs or {}))


def count_operators(settings: TrainSettings) -> None:
    """Print the operators in a whole step, on fake tensors that deny being on a CPU and so take a GPU's path."""
    trainer, batch = Trainer(settings, torch.device("cpu")), example_batch(settings)
    with FakeTensorMode(allow_non_fake_inputs=True) as fake, patch.object(FakeTensor, "is_cpu", False):
        batch = tree_map(fake.from_tensor, batch)
        for step, name in ((1, "The first step"), (2, "A later step"), (0, "One with R1")):
            with OperatorCounter() as counter:
                trainer.step(batch, step)
            print(f"{name}: {counter.operators} operators, {counter.operators - counter.views} without views")


def _spread(plain: float, with_r1: float, settings: TrainSettings) -> float:
    """A step's mean cost, with R1 spread over its interval."""
    return plain + (with_r1 - plain) / settings.loss.r1_every


def example_batch(settings: TrainSettings) -> Batch:
    size = settings.model.size
    return PairStream(figure_split("test", size), size, settings.trainer.batch_size, 0, 0.15, mirror=False).batch(0)


if __name__ == "__main__":
    with console():
        main()
