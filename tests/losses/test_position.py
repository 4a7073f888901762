import pytest
import torch
import torch.nn.functional as F

from gpa.data.affine import warp_images, warp_poses
from gpa.losses import Sample
from gpa.losses.position import Position
from gpa.models.protocol import Copied
from tests.models.test_guide import batch
from tests.runs import settings

TURN = torch.tensor([[0.8, 0.1, 0.05], [-0.1, 0.8, 0.0]]).expand(4, 2, 3)
MODEL = settings("scale=small").model


def pointing_at(matrix, height):
    """A level whose pixels each copy from their place under the inverse of `matrix`, as torch's grid has it."""
    inverse = torch.linalg.inv(F.pad(matrix, (0, 0, 0, 1)) + torch.diag(torch.tensor([0.0, 0, 1])))[:, :2]
    position = F.affine_grid(inverse, [4, 1, height, height], align_corners=False).permute(0, 3, 1, 2)[:, None]
    return Copied(position, torch.ones(4, 1, 1, height, height), torch.zeros(4, 3, height, height))


def sample(pointing, affine):
    pose, image = batch(64).source_pose, torch.zeros(4, 3, 64, 64)
    levels = tuple(pointing_at(pointing, height) for height in (8, 16, 32, 64))
    return Sample(image, warp_images(image, TURN), image, warp_poses(pose, TURN, (64, 64)), pose, affine, levels)


@pytest.mark.parametrize("affine", [TURN, None], ids=["from τ", "from the poses"])
def test_the_position_term_is_near_zero_only_where_the_attention_points_right(affine):
    right, unmoved = (Position(MODEL)(sample(x, affine)) for x in (TURN, torch.eye(2, 3).expand(4, 2, 3)))
    assert (right < (1e-4 if affine is not None else 0.2) * unmoved).all()


def test_the_position_term_measures_in_half_heights():
    still = torch.eye(2, 3).expand(4, 2, 3)
    found = Position(MODEL)(sample(still + torch.tensor([0, 0, 0.25]), still))
    assert found.tolist() == pytest.approx([0.25 * (62 / 64) ** 2] * 4, rel=0.04)  # the outermost pixels do not count
