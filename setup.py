"""Builds the native CPU kernels, once for each instruction set. All else is in pyproject.toml."""

import copy
import platform
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("gpa/kernels")
INSTRUCTION_SETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq", "-mfma"]
# On Linux, OpenMP gives the kernel torch's own threads. Elsewhere a second OpenMP runtime would clash with torch's.
THREADS = ["-fopenmp" if sys.platform == "linux" else "-pthread"]
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-trapping-math", "-fvisibility=hidden"]


class ParallelBuild(build_ext):
    """Compiles the instruction sets at once. They share a source file, so each gets a folder for its object file."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = len(INSTRUCTION_SETS)

    def build_extension(self, ext: Extension) -> None:
        own = copy.copy(self)
        own.build_temp = str(Path(self.build_temp, ext.name))
        build_ext.build_extension(own, ext)


setup(
    cmdclass={"build_ext": ParallelBuild},
    ext_modules=[
        Extension(
            f"gpa.kernels._kernel_{name}",
            sources=[(FOLDER / "kernel.cpp").as_posix()],
            depends=[path.as_posix() for path in FOLDER.glob("*.h")],
            extra_compile_args=FLAGS + THREADS + flags,
            extra_link_args=THREADS,
            optional=True,  # without a compiler the package installs all the same, and uses the torch back end
        )
        for name, flags in INSTRUCTION_SETS.items()
    ],
)
