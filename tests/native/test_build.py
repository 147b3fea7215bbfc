"""What the build does with compilers that fall short. A script stands in for the compiler."""

import shutil

import pytest
from support import ROOT, python

from mpiqueue.native import library


def build(folder, body, **variables):
    """Build with a compiler that runs `body`, and then makes empty files."""
    for name in ("setup.py", "setup.cfg", "README.md"):
        shutil.copy(ROOT / name, folder)
    unbuilt = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "mpiqueue", folder / "mpiqueue", ignore=unbuilt, dirs_exist_ok=True)
    compiler = folder / "cc"
    compiler.write_text(
        f"#!/bin/sh\n{body}\n"
        'case "$*" in *-fsyntax-only*) exec cc "$@";; esac\n'
        'while [ "$1" != -o ]; do shift; done; : >"$2"\n'
    )
    compiler.chmod(0o755)
    variables = {"CC": str(compiler), "MPIQUEUE_WERROR": ""} | variables
    return python("setup.py", "--quiet", "build_ext", "--inplace", cwd=folder, **variables)


@pytest.mark.parametrize("body", ["exit 127", 'set -- -U__clang__ -U__GNUC__ -D__GNUC__=7 "$@"'])
def test_an_unusable_compiler_gets_one_line(tmp_path, body):
    job = build(tmp_path, body)
    assert (job.returncode, job.stderr.count("\n")) == (1, 1)
    assert "needs GCC 8 or later" in job.stderr


@pytest.mark.skipif(len(library.supported()) == 1, reason="needs an x86 processor")
def test_an_instruction_set_that_does_not_compile_is_left_out(tmp_path):
    native, body = tmp_path / "mpiqueue/native", 'case "$*" in *-mavx512f*) exit 1;; esac'
    native.mkdir(parents=True)
    (native / "_avx512.abi3.so").touch()  # of an earlier build
    job = build(tmp_path, body)
    assert (job.returncode, job.stderr.count("cannot build the avx512 kernels")) == (0, 1)
    assert sorted(path.name[:5] for path in native.glob("*.so")) == ["_avx2", "_port"]
    assert build(tmp_path, body, MPIQUEUE_WERROR="1").returncode == 1

    shutil.copy(next(ROOT.glob("mpiqueue/native/_portable*.so")), native)
    next(native.glob("_avx2*")).unlink()
    job = python("-m", "mpiqueue", "doctor", cwd=tmp_path)
    assert job.returncode == 0
    assert "portable, though" in job.stdout
