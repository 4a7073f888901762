from contextlib import contextmanager
from unittest.mock import patch

import pytest

from gpa import kernels

# Skipped by a mark: Hypothesis would report a skip inside a test as a failing example.
BUILDS = [
    pytest.param(
        name,
        marks=pytest.mark.skipif(
            kernels.AVAILABLE and name not in kernels.instruction_sets(), reason=f"this CPU has no {name}"
        ),
    )
    for name in kernels.INSTRUCTION_SETS
]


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
