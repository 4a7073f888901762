from contextlib import contextmanager
from unittest.mock import patch

import pytest

from gpa import kernels


@contextmanager
def built_for(instruction_set):
    """Run the native kernels in that build."""
    assert kernels.AVAILABLE, "The kernels are not built: run scripts/install.sh with a C++ compiler."
    if instruction_set not in kernels.instruction_sets():
        pytest.skip(f"this CPU has no {instruction_set}")
    kernels.library.cache_clear()
    with patch.object(kernels, "instruction_sets", lambda: [instruction_set]):
        yield
    kernels.library.cache_clear()
