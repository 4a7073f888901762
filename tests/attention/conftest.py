import pytest

from gpa import kernels


@pytest.fixture(params=["torch", *kernels.INSTRUCTION_SETS])
def backend(request, monkeypatch):
    """The torch back end, and the native one in each instruction set."""
    if request.param == "torch":
        yield "torch"
        return
    assert "portable" in kernels.instruction_sets(), "The kernel is not built: run scripts/install.sh with a compiler."
    if request.param not in kernels.instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    monkeypatch.setattr(kernels, "instruction_sets", lambda: [request.param])
    kernels.library.cache_clear()
    yield "native"
    kernels.library.cache_clear()
