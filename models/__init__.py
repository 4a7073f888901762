"""The generator and the discriminator. They take plain arguments and know nothing of Hydra's configs."""

from gpa.models.architecture import Architecture
from gpa.models.attention_plan import AttentionPlan
from gpa.models.copy_block import CopyBlock
from gpa.models.discriminator import Discriminator
from gpa.models.generator import Generator
from gpa.models.protocol import PoseGenerator

__all__ = ["Architecture", "AttentionPlan", "CopyBlock", "Discriminator", "Generator", "PoseGenerator"]
