import pytest

from gpa.attention import native


@pytest.fixture(params=["torch", *native.INSTRUCTION_SETS])
def backend(request, monkeypatch):
    """The torch back end, and the native one in each instruction set."""
    if request.param == "torch":
        yield "torch"
        return
    assert "portable" in native.instruction_sets(), "The kernel is not built: run scripts/install.sh with a compiler."
    if request.param not in native.instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    monkeypatch.setattr(native, "instruction_sets", lambda: [request.param])
    native._kernel.cache_clear()
    yield "native"
    native._kernel.cache_clear()
