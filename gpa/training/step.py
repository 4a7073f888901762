"""The networks and optimisers of a run, and one optimiser step. The loss terms are in `gpa.losses`."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from gpa.attention import PerformerAttention
from gpa.attention.backends import named_backend
from gpa.attention.tensors import without_tf32
from gpa.data.affine import warp_images, warp_poses
from gpa.data.batches import Batch
from gpa.data.canvas import to_signed
from gpa.devices import choose_dtype
from gpa.errors import UserError
from gpa.losses.objective import Losses, Objective
from gpa.losses.perceptual import perceptual_distance
from gpa.losses.sample import Sample
from gpa.models.model_file import build_generator
from gpa.processes.team import ALONE, Team
from gpa.training.ema import saved_buffers, start_ema, update_ema
from gpa.training.gradient_scaler import GradientScaler
from gpa.training.optimisers import make_adam, rate_factor
from gpa.training.settings import TrainSettings


class Trainer:
    """Holds the generator, its EMA, the objective and the optimisers, and takes steps."""

    def __init__(self, settings: TrainSettings, device: torch.device, team: Team = ALONE) -> None:
        self.settings, self.device, self.team = settings, device, team
        options = settings.trainer
        self.dtype = choose_dtype(options.precision, device)
        self.scaler = GradientScaler(scaling=self.dtype == torch.float16).to(device)
        self.health: dict[str, Tensor] = {}  # the last step's mean logits and gradient norms
        self._check_backend()

        torch.manual_seed(settings.seed)
        self.generator = build_generator(
            settings.model, settings.attention, options.backend, settings.generator.network
        )
        offered = {"distance": lambda: self.distance, "architecture": lambda: settings.model}
        self.objective = Objective(
            settings.loss.specs, "affine" if options.unpaired else "pairs", offered, self.generator.tracks
        )
        for module in (self.generator, *(term.module for term in self.objective.terms)):
            module.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.ema = start_ema(self.generator)
        self.generator.recompute = options.checkpoint_activations
        # Discriminators are not compiled: compiled code has no second derivative for R1.
        prepare: Callable = torch.compile if options.compile else lambda function: function
        self._encode, self._draw = prepare(self.generator.encode_source), prepare(self.generator.trace)

        self._discriminators = self.objective.discriminators()
        self.networks: dict[str, nn.Module] = {"generator": self.generator}
        self.networks |= self._discriminators | self.objective.learners()
        self.optimisers = {
            name: make_adam(x, options, name == "generator" and options.optimiser == "muon")
            for name, x in self.networks.items()
            if _trained(x)
        }
        if "generator" not in self.optimisers:
            raise UserError("generator.network has no parameter to train. Give it one, or use another class.")

    @cached_property
    def distance(self) -> nn.Module:
        """The run's perceptual distance, which its terms share. It is loaded when one asks for it."""
        with torch.random.fork_rng(devices=[]):  # its choice leaves the other networks' first weights alone
            options = self.settings.perceptual
            return perceptual_distance(options.kind, options.weights, jitter=options.jitter, stages=options.stages)

    def step(self, batch: Batch, step: int, seconds: float = 0.0) -> dict[str, Tensor]:
        """Update all networks from `batch`, and return each loss's mean. Nothing here waits for the device.

        `step` and `seconds` are what the run has spent so far, for the learning-rate schedule.
        """
        options = self.settings.trainer
        self._seed(step)
        losses = self.accumulate_gradients(batch, step)
        for name, optimiser in self.optimisers.items():
            rate = options.discriminator_learning_rate if name in self._discriminators else None
            optimiser.param_groups[0]["lr"] = (rate or options.learning_rate) * rate_factor(options, step, seconds)
        norms = self.scaler.step(self.optimisers.values(), losses)
        self.health |= {f"{name}_gradient_norm": x for name, x in zip(self.optimisers, norms, strict=True)}
        update_ema(self.ema, self.generator, options, step)
        return losses

    @without_tf32(convolutions=False)  # coordinates cancel in the attention's products, and in their gradients
    def accumulate_gradients(self, batch: Batch, step: int) -> dict[str, Tensor]:
        """The gradients of the whole batch's mean losses, from this process's part of it, a micro-batch at a time."""
        size = self.settings.trainer.batch_size
        totals: dict[str, Tensor] = {}
        for optimiser in self.optimisers.values():
            optimiser.zero_grad()
        for part in batch.split(self.settings.trainer.micro_batch or size):
            for name, losses in self._run_backward(part, step):
                totals[name] = losses.sum() / size + totals.get(name, 0)
        if self.team.size > 1:
            self._all_reduce(totals)
        self.health = {name: totals.pop(name) for name in list(totals) if name.endswith(("real_logit", "fake_logit"))}
        return totals

    def _run_backward(self, batch: Batch, step: int) -> Iterator[tuple[str, Tensor]]:
        """Draw what the objective needs, add to the gradients, and yield each loss for each image.

        The source is encoded once. Each drawn image runs back only as far as that code, so one is in memory at a time.
        """
        sources = to_signed(batch.sources)
        with self.autocast():
            encoded, layout = tree_flatten(self._encode(sources, batch.source_poses))
        leaves = {
            n: x.detach().requires_grad_() for n, x in enumerate(encoded) if torch.is_tensor(x) and x.requires_grad
        }
        code = tree_unflatten([leaves.get(n, x) for n, x in enumerate(encoded)], layout)
        for task in self.objective.tasks:
            yield from self._backward(self._on_drawn(task, code, sources[:, 0], batch, step), list(leaves.values()))
        if used := [n for n, leaf in leaves.items() if leaf.grad is not None]:
            torch.autograd.backward([encoded[n] for n in used], [leaves[n].grad for n in used])
        del encoded, leaves, code
        with self.autocast():
            on_real = self.objective.on_real(sources[:, 0], batch.source_pose, step, self.scaler.factor())
        yield from self._backward(on_real, [])

    def _on_drawn(self, task: str, code: Any, source: Tensor, batch: Batch, step: int) -> Losses:
        target, pose, affine = to_signed(batch.target), batch.target_pose, None
        if task == "affine":
            affine = batch.affine
            target, pose = warp_images(source, affine), warp_poses(batch.source_pose, affine, self.settings.model.size)
        with self.autocast():
            drawing = self._draw(code, pose)
            return self.objective.on_drawn(
                task, Sample(drawing.image, target, source, pose, batch.source_pose, affine, drawing.copied, step)
            )

    def _backward(self, losses: Losses, leaves: list[Tensor]) -> list[tuple[str, Tensor]]:
        """Add both sides' gradients from one forward pass. With `inputs`, autograd skips the other side's."""
        factor = self.scaler.factor() / self.settings.trainer.batch_size
        if losses.discriminator:
            total = torch.cat(losses.discriminator).sum() * factor
            torch.autograd.backward(total, inputs=self._parameters(True), retain_graph=bool(losses.generator))
        if losses.generator:
            total = torch.cat(losses.generator).sum() * factor
            torch.autograd.backward(total, inputs=[*self._parameters(False), *leaves])
        return [(name, loss.detach().float()) for name, loss in losses.logged]

    def _parameters(self, of_discriminators: bool) -> list[Tensor]:
        chosen = (x for name, x in self.optimisers.items() if (name in self._discriminators) == of_discriminators)
        return [parameter for optimiser in chosen for parameter in optimiser.param_groups[0]["params"]]

    def _all_reduce(self, totals: dict[str, Tensor]) -> None:
        """Sum gradients and losses over the processes, once: DistributedDataParallel would miss the lazy R1 pass."""
        parameters = [*self._parameters(False), *self._parameters(True)]
        for x in parameters:  # a user's class may use a parameter in one process and not in another
            x.grad = torch.zeros_like(x) if x.grad is None else x.grad
        self.team.all_reduce([*(x.grad for x in parameters if x.grad is not None), *totals.values()])
        # Running statistics follow the main process's, as under DistributedDataParallel.
        self.team.broadcast(x for network in self.networks.values() for x in saved_buffers(network))

    def autocast(self) -> torch.autocast:
        """The run's mixed precision."""
        return torch.autocast(self.device.type, self.dtype, enabled=self.dtype != torch.float32)

    def _seed(self, step: int) -> None:
        """Key every random draw by the step, so that a resumed run repeats it: users' own, and Performer's features."""
        seed = hash((self.settings.seed, step)) % 2**32
        torch.manual_seed(seed + self.team.rank)
        if step % self.settings.trainer.redraw_every == 0:
            rng = torch.Generator().manual_seed(seed)
            for layer in self.generator.modules():
                if isinstance(layer, PerformerAttention):
                    layer.redraw(rng)

    def _check_backend(self) -> None:
        if (name := self.settings.trainer.backend) != "auto":
            try:
                named_backend(name, torch.empty(0, device=self.device, dtype=self.dtype))
            except RuntimeError as error:
                raise UserError(f"trainer.backend={name}: {error}") from error


def _trained(network: nn.Module) -> bool:
    return any(x.requires_grad for x in network.parameters())
