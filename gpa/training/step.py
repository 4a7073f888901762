"""The networks and optimisers of a run, and one optimiser step."""

import copy
from collections.abc import Iterator
from functools import partial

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
from gpa.training.settings import TrainSettings


class Trainer:
    """A loss term with weight 0 costs nothing: its networks are not built, and its images are not drawn."""

    def __init__(self, settings: TrainSettings, device: torch.device) -> None:
        self.settings, self.device = settings, device
        loss, options = settings.loss, settings.trainer
        self.dtype = choose_dtype(options.precision, device)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self.dtype == torch.float16)

        self.distance = None
        if loss.perceptual or loss.self_supervised:
            self.distance = self._place(perceptual_distance(settings.perceptual.kind, settings.perceptual.weights))
        torch.manual_seed(settings.seed)
        self.generator = Generator(settings.model, settings.attention, options.backend)
        self.networks: dict[str, nn.Module] = {"generator": self._place(self.generator)}
        if loss.adversarial:
            self.networks["discriminator"] = self._place(Discriminator(settings.model, loss.minibatch_std))
        self.average = copy.deepcopy(self.generator).eval().requires_grad_(False)
        self.optimisers = {
            name: torch.optim.Adam(network.parameters(), options.learning_rate, options.betas, fused=True)
            for name, network in self.networks.items()
        }

    def step(self, batch: Batch, step: int) -> dict[str, Tensor]:
        """Update both networks from `batch`, and return each loss's mean. Nothing here waits for the device."""
        self._redraw_random_features(step)
        losses = dict(self.accumulate_gradients(batch, step))
        for optimiser in self.optimisers.values():
            self.scaler.step(optimiser)
            optimiser.zero_grad()
        self.scaler.update()
        self._update_average(step)
        return losses

    def accumulate_gradients(self, batch: Batch, step: int) -> Iterator[tuple[str, Tensor]]:
        weights, discriminator = self.settings.loss, self.networks.get("discriminator")
        source, terms = to_signed(batch.source), {}
        with self._autocast():
            draw = partial(self.generator.draw, self.generator.encode_source(source, batch.source_pose))
            if weights.self_supervised and self.distance:
                terms["self_supervised"] = self_supervised_loss(
                    draw, self.distance, source, batch.source_pose, batch.affine
                )
            if weights.perceptual or discriminator:
                fake = draw(batch.target_pose)
            if weights.perceptual and self.distance:
                terms["perceptual"] = self.distance(fake, to_signed(batch.target))
            if discriminator:
                fake_logits = discriminator(fake, batch.target_pose)
                terms["adversarial"] = loss_as_real(fake_logits)
        if discriminator:
            # Both networks learn from this one pass of the discriminator over the generated images.
            on_fake = loss_as_fake(fake_logits).mean()
            self._backward(on_fake, discriminator, keep_graph=True)
        self._backward(
            torch.stack([getattr(weights, name) * x.mean() for name, x in terms.items()]).sum(), self.generator
        )
        yield from ((name, x.detach().mean()) for name, x in terms.items())

        if discriminator:
            regularise = weights.r1_gamma > 0 and step % weights.r1_every == 0
            real = source.detach().requires_grad_(regularise)
            with self._autocast():
                real_logits = discriminator(real, batch.source_pose)
            total = on_real = loss_as_real(real_logits).mean()
            yield "discriminator", (on_fake + on_real).detach()
            if regularise:
                r1 = r1_penalty(real_logits, real, self.scaler.scale(real.new_ones(()))).mean()
                total = total + weights.r1_gamma * weights.r1_every * r1
                yield "r1", r1.detach()
            self._backward(total, discriminator)

    def _backward(self, loss: Tensor, network: nn.Module, keep_graph: bool = False) -> None:
        """Only `network` gets gradients; autograd skips the work for the other one."""
        self.scaler.scale(loss).backward(inputs=list(network.parameters()), retain_graph=keep_graph)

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
