import torch
from torch._subclasses import FakeTensor, FakeTensorMode

from gpa.models.ops.constants import filled

CPU = torch.device("cpu")


def test_a_constant_is_built_once_for_each_device():
    first, elsewhere, again = (filled(2, 0.123, torch.float32, x) for x in (CPU, torch.device("meta"), CPU))
    assert first is again and elsewhere.is_meta and torch.equal(first, torch.tensor([0.123, 0.123]))


def test_training_can_use_a_constant_that_inference_built():
    with torch.inference_mode():
        filled(1, 0.375, torch.float32, CPU)
    x = torch.ones(1, requires_grad=True)
    (x * filled(1, 0.375, torch.float32, CPU)).backward()
    assert x.grad == 0.375


def test_fake_and_real_constants_never_meet():
    for _ in range(2):
        with FakeTensorMode():
            assert isinstance(torch.ones(1) + filled(1, 0.625, torch.float32, CPU), FakeTensor)
        assert filled(1, 0.625, torch.float32, CPU).tolist() == [0.625]
