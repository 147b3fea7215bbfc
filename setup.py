"""Compiles the kernels once for each instruction set. All else is in setup.cfg."""

import os
import platform
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No contraction, so that every instruction set rounds alike.
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=off", "-fwrapv", "-fno-math-errno"]
FLAGS += ["-fvisibility=hidden", "-Wall", "-Wextra"]
if os.environ.get("MPIQUEUE_WERROR"):
    FLAGS.append("-Werror")

INSTRUCTION_SETS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-DMQ_AVX2", "-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-DMQ_AVX512", "-mfma"]
    INSTRUCTION_SETS["avx512"] += [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")]


class BuildInTurn(build_ext):
    """The libraries share their object files' names, so they cannot be built side by side."""

    def build_extensions(self) -> None:
        self.parallel = None
        super().build_extensions()


setup(
    cmdclass={"build_ext": BuildInTurn},
    ext_modules=[
        # Plain shared libraries, loaded by ctypes: the build needs no Python or MPI headers.
        Extension(
            f"mpiqueue.native._{name}",
            sources=sorted(glob("mpiqueue/native/src/*.c")),
            depends=sorted(glob("mpiqueue/native/src/*.h")),
            extra_compile_args=FLAGS + flags,
            libraries=["m"],
            py_limited_api=True,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ],
)
