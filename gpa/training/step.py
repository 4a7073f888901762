"""The networks and optimisers of a run, and one optimiser step. The loss terms are in `gpa.losses`."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor, nn

from gpa.attention import PerformerAttention
from gpa.attention.backends import Backend, named_backend
from gpa.attention.tensors import without_tf32
from gpa.data.affine import warp_images, warp_map, warp_poses
from gpa.data.batches import Batch
from gpa.data.canvas import to_signed
from gpa.data.maps import expand_maps
from gpa.devices import choose_dtype
from gpa.errors import UserError
from gpa.losses.objective import Objective
from gpa.losses.perceptual import perceptual_distance
from gpa.losses.sample import Sample
from gpa.models.model_file import build_generator
from gpa.processes.team import ALONE, Team
from gpa.training.detached_code import DetachedCode
from gpa.training.ema import saved_buffers, update_ema
from gpa.training.exposure import MatchedExposure
from gpa.training.gradient_scaler import GradientScaler
from gpa.training.optimisers import discriminator_rates, make_optimiser, rate_factor
from gpa.training.settings import TrainSettings


class Trainer:
    """Holds the generator, its EMA, the objective and the optimisers, and takes steps."""

    def __init__(self, settings: TrainSettings, device: torch.device, team: Team = ALONE) -> None:
        self.settings, self.device, self.team = settings, device, team
        options = settings.trainer
        self.dtype = choose_dtype(options.precision, device)
        self.scaler = GradientScaler(scaling=self.dtype == torch.float16).to(device)
        self.health: dict[str, Tensor] = {}  # the last step's mean logits and gradient norms
        _check_backend(options.backend, device, self.dtype)

        torch.manual_seed(settings.seed)
        self.generator = build_generator(
            settings.model, settings.attention, options.backend, settings.generator.network
        )
        offered = {"distance": lambda: self.distance, "architecture": lambda: settings.model}
        self.objective = Objective(settings.loss_terms, "affine" if options.unpaired else "pairs", offered)
        for module in (self.generator, *(term.module for term in self.objective.terms)):
            module.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.ema = copy.deepcopy(self.generator).eval().requires_grad_(False)
        self.generator.recompute = options.checkpoint_activations
        # Discriminators are not compiled: compiled code has no second derivative for R1.
        prepare: Callable = _compiled if options.compile else lambda function: function
        self._encode, self._draw = prepare(self.generator.encode_source), prepare(self.generator.trace)

        share = 0 if options.unpaired else options.given_exposure
        self.exposure = MatchedExposure(settings.model.size, share).to(device) if share else None

        self._discriminators, rates = self.objective.discriminators(), discriminator_rates(options, self.objective)
        self.networks: dict[str, nn.Module] = {"generator": self.generator}
        self.networks |= self._discriminators | self.objective.learners()
        muon = options.optimiser == "muon"
        self.optimisers = {
            name: make_optimiser(network, options, rates.get(name, options.learning_rate), muon and name == "generator")
            for name, network in self.networks.items()
            if any(x.requires_grad for x in network.parameters())
        }
        if "generator" not in self.optimisers:
            raise UserError("generator.network has no parameter to train. Give it one, or use another class.")

    @cached_property
    def distance(self) -> nn.Module:
        """The run's perceptual distance, which its terms share. It is loaded when one asks for it."""
        with torch.random.fork_rng(devices=[]):  # its choice leaves the other networks' first weights alone
            options = self.settings.perceptual
            distance = perceptual_distance(options.kind, options.weights, stages=options.stages)
        distance.pixels, distance.pixels_on_affine = options.pixels, options.pixels_on_affine
        distance.jitter = options.jitter
        return distance

    def step(self, batch: Batch, step: int, seconds: float = 0.0) -> dict[str, Tensor]:
        """Update all networks from `batch`, and return each loss's mean. Nothing here waits for the device.

        `step` and `seconds` are what the run has spent so far, for the learning-rate schedule.
        """
        options = self.settings.trainer
        self._seed(step)
        losses = self.accumulate_gradients(batch, step)
        for group in (group for optimiser in self.optimisers.values() for group in optimiser.param_groups):
            group["lr"] = group["initial_lr"] * rate_factor(options, step, seconds)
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
            for name, losses in chain(self._generator_phase(part, step), self._discriminator_phase(part, step)):
                totals[name] = losses.sum() / size + totals.get(name, 0)
        if self.team.size > 1:
            self._all_reduce(totals)
        self.health = {name: totals.pop(name) for name in list(totals) if name.endswith(("real_logit", "fake_logit"))}
        return totals

    def _generator_phase(self, batch: Batch, step: int) -> Iterator[tuple[str, Tensor]]:
        """Draw each task's image, add the gradients of its losses, and yield each loss for each image.

        The discriminators learn from the same image while it is in memory, so their phase draws nothing.
        """
        sources = to_signed(batch.sources)
        if self.exposure:
            sources = self.exposure(sources, batch.source_poses, to_signed(batch.target), batch.target_pose)
        source, source_pose = sources[:, 0], batch.source_pose
        model, maps = self.settings.model, self.settings.data.maps
        of_sources = expand_maps(maps, batch.source_maps)
        of_source = {name: x[:, 0] for name, x in of_sources.items()}
        with self.autocast():
            code = DetachedCode(self._encode(sources, batch.source_poses, *model.conditions_in(of_sources)))
        for task in self.objective.tasks:
            target, pose, pixels, affine = to_signed(batch.target), batch.target_pose, batch.target_maps, None
            if task == "affine":
                affine = batch.affine
                target, pose = warp_images(source, affine), warp_poses(source_pose, affine, model.size)
                pixels = {name: warp_map(maps[name], x[:, 0], affine) for name, x in batch.source_maps.items()}
            of_target, truth = expand_maps(maps, pixels), {"target": target} if self.generator.sees_target else {}
            with self.autocast():
                image, copied = self._draw(code.value, pose, *model.conditions_in(of_target), scene=target, **truth)
                sample = Sample(image, target, source, pose, source_pose, affine, copied, step, of_source, of_target)
                losses = self.objective.on_drawn(task, sample)
            self._backward(losses.discriminator, self._parameters(of_discriminators=True), keep_graph=True)
            self._backward(losses.generator, self._parameters(of_discriminators=False) + code.leaves)
            yield from losses.detached()
            del image, copied, sample, losses  # before the next image is drawn
        code.backward()

    def _discriminator_phase(self, batch: Batch, step: int) -> Iterator[tuple[str, Tensor]]:
        """Judge real images, at intervals with the R1 penalty. Add those gradients, and yield each loss."""
        image, pose, model = to_signed(batch.source), batch.source_pose, self.settings.model
        maps = expand_maps(model.maps, {name: x[:, 0] for name, x in batch.source_maps.items()})
        with self.autocast():
            losses = self.objective.on_real(image, pose, step, self.scaler.factor(), *model.conditions_in(maps))
        self._backward(losses.discriminator, self._parameters(of_discriminators=True))
        yield from losses.detached()

    def _backward(self, losses: list[Tensor], learners: list[Tensor], keep_graph: bool = False) -> None:
        """Add the gradient of the losses' share in the batch's mean to these tensors. Autograd skips all others."""
        if losses:
            total = torch.cat(losses).sum() * (self.scaler.factor() / self.settings.trainer.batch_size)
            torch.autograd.backward(total, inputs=learners, retain_graph=keep_graph)

    def _parameters(self, of_discriminators: bool) -> list[Tensor]:
        chosen = (x for name, x in self.optimisers.items() if (name in self._discriminators) == of_discriminators)
        return [parameter for optimiser in chosen for group in optimiser.param_groups for parameter in group["params"]]

    def _all_reduce(self, totals: dict[str, Tensor]) -> None:
        """Sum gradients and losses over the processes, once: DistributedDataParallel would miss the lazy R1 pass."""
        parameters = self._parameters(of_discriminators=False) + self._parameters(of_discriminators=True)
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


def _check_backend(name: Backend, device: torch.device, dtype: torch.dtype) -> None:
    try:
        if name != "auto":
            named_backend(name, torch.empty(0, device=device, dtype=dtype))
    except RuntimeError as error:
        raise UserError(f"trainer.backend={name}: {error}") from error


def _compiled(function: Callable) -> Callable:
    """`torch.compile`, told that the backward pass runs outside autocast. It would assume the forward pass's."""
    return torch._functorch.config.patch(backward_pass_autocast="off")(torch.compile(function))
