"""The networks and optimisers of a run, and one optimiser step."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import torch
from torch import Tensor, nn

from gpa.attention import PerformerAttention
from gpa.data.batches import Batch
from gpa.data.canvas import to_signed
from gpa.devices import choose_dtype
from gpa.losses.adversarial import loss_as_fake, loss_as_real, r1_penalty
from gpa.losses.perceptual import perceptual_distance
from gpa.losses.self_supervised import self_supervised_loss
from gpa.models import Discriminator, Generator
from gpa.processes.team import ALONE, Team
from gpa.training.gradient_scaler import GradientScaler, gradients_of
from gpa.training.settings import TrainerSettings, TrainSettings

Scaled = Callable[[Tensor], Tensor]
"""Turns a micro-batch's losses, one for each image, into the number to differentiate."""


class Trainer:
    """A loss term with weight 0 costs nothing: its networks are not built, and its images are not drawn."""

    def __init__(self, settings: TrainSettings, device: torch.device, team: Team = ALONE) -> None:
        self.settings, self.device, self.team = settings, device, team
        loss, options = settings.loss, settings.trainer
        self.dtype = choose_dtype(options.precision, device)
        self.guard = GradientScaler(scaling=self.dtype == torch.float16).to(device)

        self.distance = None
        if loss.perceptual or loss.self_supervised:
            self.distance = self._place(perceptual_distance(settings.perceptual.kind, settings.perceptual.weights))
        torch.manual_seed(settings.seed)
        self.generator = Generator(settings.model, settings.attention, options.backend)
        self.networks: dict[str, nn.Module] = {"generator": self._place(self.generator)}
        if loss.adversarial:
            self.networks["discriminator"] = self._place(Discriminator(settings.model, loss.minibatch_std))
        self.average = copy.deepcopy(self.generator).eval().requires_grad_(False)
        self.generator.recompute = options.checkpoint_activations
        # The discriminator is not compiled: compiled code has no second derivative for R1.
        prepare: Callable = torch.compile if options.compile else lambda function: function
        self._encode, self._draw = prepare(self.generator.encode_source), prepare(self.generator.draw)
        self.optimisers = {name: _adam(network, options) for name, network in self.networks.items()}

    def step(self, batch: Batch, step: int) -> dict[str, Tensor]:
        """Update both networks from `batch`, and return each loss's mean. Nothing here waits for the device."""
        self._redraw_random_features(step)
        losses = self.accumulate_gradients(batch, step)
        self.guard.step(self.optimisers.values(), losses)
        self._update_average(step)
        return losses

    def accumulate_gradients(self, batch: Batch, step: int) -> dict[str, Tensor]:
        """The gradients of the whole batch's mean losses, from this process's part of it, a micro-batch at a time.

        They are summed over the processes here, once: DistributedDataParallel would miss the lazy R1 pass.
        """
        size = self.settings.trainer.batch_size
        totals: dict[str, Tensor] = {}
        for optimiser in self.optimisers.values():
            optimiser.zero_grad()

        def scaled(losses: Tensor) -> Tensor:
            return losses.sum() / size * self.guard.factor()

        for part in batch.split(self.settings.trainer.micro_batch or size):
            for name, losses in chain(self._generator_terms(part, scaled), self._real_terms(part, scaled, step)):
                totals[name] = losses.detach().sum() / size + totals.get(name, 0)
        self.team.all_reduce([*gradients_of(self.optimisers.values()), *totals.values()])
        return totals

    def _generator_terms(self, batch: Batch, scaled: Scaled) -> Iterator[tuple[str, Tensor]]:
        """The source is encoded once. Each term runs back as far as that code, so only one is in memory at a time."""
        weights, discriminator = self.settings.loss, self.networks.get("discriminator")
        with self._autocast():
            encoded = self._encode(to_signed(batch.sources), batch.source_poses)
        levels = [(keys.detach().requires_grad_(), values.detach().requires_grad_()) for keys, values in encoded.levels]
        code, source = encoded._replace(levels=levels), encoded.images[:, 0]
        leaves, terms = list(chain(*levels)), {}

        if weights.self_supervised and self.distance:
            with self._autocast():
                loss = self_supervised_loss(
                    partial(self._draw, code), self.distance, source, batch.source_pose, batch.affine
                )
            scaled(weights.self_supervised * loss).backward()
            terms["self_supervised"] = loss

        if weights.perceptual or discriminator:
            with self._autocast():
                fake, total = self._draw(code, batch.target_pose), source.new_zeros(())
                if weights.perceptual and self.distance:
                    loss = self.distance(fake, to_signed(batch.target))
                    total, terms["perceptual"] = total + weights.perceptual * loss, loss
                if discriminator:
                    logits = discriminator(fake, batch.target_pose)
            if discriminator:
                # Both networks learn from this one pass. With `inputs`, autograd skips the other network's gradients.
                on_fake, loss = loss_as_fake(logits), loss_as_real(logits)
                scaled(on_fake).backward(inputs=list(discriminator.parameters()), retain_graph=True)
                total = total + weights.adversarial * loss
                terms |= {"adversarial": loss, "discriminator": on_fake}
            scaled(total).backward(inputs=[*self.generator.parameters(), *leaves])
        torch.autograd.backward(list(chain(*encoded.levels)), [leaf.grad for leaf in leaves])
        yield from terms.items()

    def _real_terms(self, batch: Batch, scaled: Scaled, step: int) -> Iterator[tuple[str, Tensor]]:
        weights, discriminator = self.settings.loss, self.networks.get("discriminator")
        if discriminator:
            regularise = weights.r1_gamma > 0 and step % weights.r1_every == 0
            real = to_signed(batch.source).requires_grad_(regularise)
            with self._autocast():
                logits = discriminator(real, batch.source_pose)
            total = loss_as_real(logits)
            yield "discriminator", total
            if regularise:
                r1 = r1_penalty(logits, real, self.guard.factor())
                total = total + weights.r1_gamma * weights.r1_every * r1
                yield "r1", r1
            scaled(total).backward(inputs=list(discriminator.parameters()))

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self.dtype, enabled=self.dtype != torch.float32)

    def _place(self, network: nn.Module) -> nn.Module:
        return network.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    @torch.no_grad()
    def _update_average(self, step: int) -> None:
        """The half-life ramps up with the images seen, so that the average soon forgets the initial weights."""
        options = self.settings.trainer
        half_life = min(options.average_half_life, (step + 1) * options.batch_size * options.average_ramp)
        weight = 1 - 0.5 ** (options.batch_size / half_life) if half_life else 1.0
        torch._foreach_lerp_(list(self.average.parameters()), list(self.generator.parameters()), weight)

    def _redraw_random_features(self, step: int) -> None:
        if step % self.settings.trainer.redraw_every == 0:
            for generator in (self.generator, self.average):
                rng = torch.Generator().manual_seed(hash((self.settings.seed, step)) % 2**32)
                for layer in generator.modules():
                    if isinstance(layer, PerformerAttention):
                        layer.redraw(rng)


def _adam(network: nn.Module, options: TrainerSettings) -> torch.optim.Adam:
    """With its state in place, so that a run too large for the memory fails in its first step, not its second."""
    adam = torch.optim.Adam(network.parameters(), options.learning_rate, options.betas, fused=True)
    for x in network.parameters():
        adam.state[x] = {"step": x.new_zeros(()), "exp_avg": torch.zeros_like(x), "exp_avg_sq": torch.zeros_like(x)}
    return adam
