"""The generator and the discriminator. They take plain arguments and know nothing of Hydra."""

from gpa.models.architecture import Architecture, AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.discriminator import Discriminator
from gpa.models.generator import Generator

__all__ = ["Architecture", "AttentionPlan", "CopyBlock", "Discriminator", "Generator"]
