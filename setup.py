"""Compiles the kernels for each instruction set, and packs the papers. All else is in setup.cfg."""

import os
import platform
import shutil
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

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


class BuildWithPapers(build_py):
    """`mpiqueue papers` needs each paper's folder of jobs/, which lies outside the package."""

    def run(self) -> None:
        super().run()
        jobs = Path(self.build_lib, "mpiqueue", "papers", "jobs")
        shutil.rmtree(jobs, ignore_errors=True)
        for figures in Path("jobs").glob("*/published"):
            for path in [*figures.parent.glob("*.toml"), *figures.glob("*.csv")]:
                copy = jobs / path.relative_to("jobs")
                copy.parent.mkdir(parents=True, exist_ok=True)
                self.copy_file(str(path), str(copy))


setup(
    cmdclass={"build_ext": BuildInTurn, "build_py": BuildWithPapers},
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
