import pytest

from gpa import kernels
from tests.instruction_sets import built_for


@pytest.fixture(params=["torch", *kernels.INSTRUCTION_SETS])
def backend(request):
    """The torch back end, and the native one in each instruction set."""
    if request.param == "torch":
        yield "torch"
    else:
        with built_for(request.param):
            yield "native"
