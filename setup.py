"""Compiles the kernels for each instruction set, and packs the papers. All else is in setup.cfg."""

import copy
import os
import platform
import shlex
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import CCompilerError

SOURCE_ROOT = Path("mpiqueue/native/src")
SOURCES = sorted(SOURCE_ROOT.rglob("*.[ch]"))

# No contraction, so that every instruction set rounds alike.
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=off", "-fwrapv", "-fno-math-errno"]
FLAGS += ["-fvisibility=hidden", "-g1", "-Wall", "-Wextra"]
# mpiqueue/native/library.py works out the same number, to notice a stale build.
FLAGS.append(f"-DMQ_SOURCES={zlib.crc32(b''.join(path.read_bytes() for path in SOURCES))}")
FLAGS += shlex.split(os.environ.get("MPIQUEUE_CFLAGS", ""))
#: In a strict build, warnings are errors, and every instruction set must compile.
STRICT = bool(os.environ.get("MPIQUEUE_WERROR"))
FLAGS += ["-Werror"] * STRICT

PORTABLE = "portable"
INSTRUCTION_SETS: dict[str, list[str]] = {PORTABLE: []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-DMQ_AVX2", "-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-DMQ_AVX512", "-mfma"]
    INSTRUCTION_SETS["avx512"] += [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")]


class BuildApart(build_ext):
    """Builds the libraries side by side. They share sources, so each gets its own objects."""

    def build_extensions(self) -> None:
        self.parallel = self.parallel or True
        if not self.compiles("int main(void);"):
            self.refuse("does not run")
        if not self.compiles('#include "common/simd.h"'):
            self.refuse("is too old, or lacks the C library's headers")
        if not self.compiles("int x86[__x86_64__];"):  # as when cross-compiling
            self.extensions[:] = [x for x in self.extensions if x.name.endswith(PORTABLE)]
        # GCC for x86 would move scalar recursions into vector registers, and halve their speed.
        if self.compiles("", "-mno-stv", "-Werror"):
            for extension in self.extensions:
                extension.extra_compile_args.append("-mno-stv")
        super().build_extensions()

    def compiles(self, source: str, *flags: str) -> bool:
        words = [*self.compiler.compiler_so, "-std=gnu11", f"-I{SOURCE_ROOT}", *flags]
        words += ["-fsyntax-only", "-xc", "-"]
        try:
            return not subprocess.run(words, input=source.encode(), capture_output=True).returncode
        except OSError:
            return False

    def refuse(self, fault: str) -> None:
        raise SystemExit(
            f"error: the C compiler {self.compiler.compiler_so[0]} {fault}; mpiqueue needs GCC 8 "
            "or later, or clang: load one and name it in CC, or install a wheel"
        )

    def build_extension(self, extension: Extension) -> None:
        own = copy.copy(self)
        own.build_temp = str(Path(self.build_temp, extension.name))
        try:
            build_ext.build_extension(own, extension)
        except CCompilerError:
            if not extension.optional:
                raise
            # An earlier build's library must not stay beside the new ones.
            stale = self.get_ext_filename(extension.name)
            for folder in (Path(), Path(self.build_lib)):
                (folder / stale).unlink(missing_ok=True)
            print(
                f"warning: this compiler cannot build the {extension.name.rpartition('_')[2]} "
                "kernels, so they are left out; the results are the same, but may come slower",
                file=sys.stderr,
            )


class BuildWithPapers(build_py):
    """`mpiqueue papers` needs each paper's folder of jobs/, which lies outside the package."""

    def run(self) -> None:
        super().run()
        jobs = Path(self.build_lib, "mpiqueue", "papers", "jobs")
        shutil.rmtree(jobs, ignore_errors=True)
        for figures in Path("jobs").glob("*/published"):
            for path in [*figures.parent.glob("*.toml"), *figures.glob("*.csv")]:
                target = jobs / path.relative_to("jobs")
                target.parent.mkdir(parents=True, exist_ok=True)
                self.copy_file(str(path), str(target))


setup(
    cmdclass={"build_ext": BuildApart, "build_py": BuildWithPapers},
    ext_modules=[
        # Plain shared libraries, loaded by ctypes: the build needs no Python or MPI headers.
        Extension(
            f"mpiqueue.native._{name}",
            sources=[str(path) for path in SOURCES if path.suffix == ".c"],
            depends=[str(path) for path in SOURCES if path.suffix == ".h"],
            include_dirs=[str(SOURCE_ROOT)],
            extra_compile_args=FLAGS + flags,
            libraries=["m"],
            py_limited_api=True,
            optional=name != PORTABLE and not STRICT,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ],
)
