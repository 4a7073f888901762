"""The objective: named, weighted loss terms, and the drawn images that each needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from gpa.data.maps import Maps
from gpa.errors import UserError
from gpa.losses.sample import Sample
from gpa.plugins import Spec, blamed_on, build_module, check_shape

TASKS = ("affine", "pairs")
"""The images that a step can draw: the source under a random affine τ, and the source in the target's pose."""


@dataclass
class Losses:
    """Losses for each image: unweighted under their names in the log, and the weighted parts of each side's sum."""

    logged: list[tuple[str, Tensor]] = field(default_factory=list)
    generator: list[Tensor] = field(default_factory=list)
    discriminator: list[Tensor] = field(default_factory=list)

    def detached(self) -> list[tuple[str, Tensor]]:
        return [(name, loss.detach().float()) for name, loss in self.logged]


@dataclass(frozen=True)
class Term:
    """One entry of `loss.terms`, built. `subject` names it in messages."""

    name: str
    weight: float
    module: Any
    task: str
    subject: str

    @property
    def is_adversarial(self) -> bool:
        return hasattr(self.module, "on_real")

    def own(self, name: str) -> str:
        """The log's and the checkpoint's name for a part of this term. The paper's GAN term has the bare ones."""
        return name if self.name == "adversarial" else f"{self.name}_{name}"


class Objective:
    """Built from `loss.terms`. A term with weight 0 costs nothing: it is not built, and no image is drawn for it.

    A term's attribute `task` is one of `TASKS`, or "drawn" for whichever the other terms need. Without one, it gets
    the `default_task`. `offered` is what a term's constructor may ask for by name.
    """

    def __init__(self, specs: Mapping[str, Spec], default_task: str, offered: Mapping[str, Callable[[], Any]]) -> None:
        self.terms = [_build(name, spec, default_task, offered) for name, spec in specs.items() if spec["weight"]]
        self.tasks = [task for task in TASKS if any(term.task == task for term in self.terms)] or [default_task]

    def discriminators(self) -> dict[str, nn.Module]:
        """The networks that learn against the generator, by name."""
        return {x.own("discriminator"): x.module.discriminator for x in self.terms if x.is_adversarial}

    def learners(self) -> dict[str, nn.Module]:
        """The terms with parameters or buffers of their own, by name. They learn with the generator."""
        return {f"term_{x.name}": x.module for x in self.terms if not x.is_adversarial and x.module.state_dict()}

    def on_drawn(self, task: str, sample: Sample) -> Losses:
        """The losses of every term that looks at this task's image."""
        losses = Losses()
        for term in (x for x in self.terms if x.task in (task, "drawn")):
            with blamed_on(term.subject):
                loss = term.module(sample)
                if term.is_adversarial:
                    loss, on_fake, *logits = loss
                    losses.logged += [(term.own(name), x) for named in logits for name, x in named.items()]
                    losses.discriminator.append(on_fake)
                    losses.logged.append((term.own("discriminator"), on_fake))
            check_shape(loss, (len(sample.output),), term.subject, "a loss for each image, (B,)")
            if sample.output.requires_grad and not loss.requires_grad:
                raise UserError(
                    f"{term.subject} returned a loss without a gradient, so it would teach nothing. Compute it from "
                    "sample.output with torch's operations."
                )
            losses.generator.append(term.weight * loss)
            losses.logged.append((term.name, loss))
        return losses

    def on_real(self, image: Tensor, pose: Tensor, step: int, loss_scale: Tensor | float, *maps: Maps) -> Losses:
        """The discriminators' losses on real images."""
        losses = Losses()
        for term in (x for x in self.terms if x.is_adversarial):
            with blamed_on(term.subject):
                for name, (weight, loss) in term.module.on_real(image, pose, step, loss_scale, *maps).items():
                    losses.discriminator += [weight * loss] if weight else []
                    losses.logged.append((term.own(name), loss))
        return losses


def _build(name: str, spec: Spec, default_task: str, offered: Mapping[str, Callable[[], Any]]) -> Term:
    option = f"loss.terms.{name}"
    module = build_module({key: value for key, value in spec.items() if key != "weight"}, option, offered)
    task, subject = getattr(module, "task", None) or default_task, f"{option}: {spec['_target_']}"
    if task not in (*TASKS, "drawn"):
        raise UserError(f"{subject} has task={task!r}. Use pairs, affine or drawn, or leave that attribute out.")
    term = Term(name, spec["weight"], module, task, subject)
    trained = (key for key, x in module.named_parameters() if x.requires_grad and term.is_adversarial)
    if stray := next((key for key in trained if not key.startswith("discriminator.")), None):
        raise UserError(
            f"{subject} has the parameter {stray}, which would not be trained. Move it into `discriminator`."
        )
    return term
