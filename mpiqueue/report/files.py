"""Writes a report's files, over nothing but an earlier report's."""

import re
from collections.abc import Mapping
from pathlib import Path

from mpiqueue.core.atomic import check_writable, whole_file
from mpiqueue.core.errors import InputError
from mpiqueue.report.drawing import MARK

#: How the mark stands in the metadata of a page, a PNG and an SVG.
_OURS = re.compile(f'(name="generator" content="|tEXtSoftware\0|<dc:title>){MARK}'.encode())
_HEAD = 1024


def check(path: Path, source: Path, *, force: bool) -> None:
    """Raise InputError unless a report of `source` may write this file."""
    check_writable(path)
    if not path.exists():
        return
    if path.samefile(source):
        raise InputError(f"{path} is the result itself; choose another name with --out")
    if not (force or is_ours(path)):
        cure = "choose another name with --out, or replace it with --force"
        raise InputError(f"{path} exists and is not from mpiqueue report; {cure}")


def is_ours(path: Path) -> bool:
    """Whether a file is a page or a plot that mpiqueue wrote."""
    with path.open("rb") as file:
        return _OURS.search(file.read(_HEAD)) is not None


def write(contents: Mapping[Path, bytes], source: Path, *, force: bool) -> None:
    """Nothing is written if any file is refused."""
    for path in contents:
        check(path, source, force=force)
    for path, content in contents.items():
        with whole_file(path, replace=True) as temporary:
            temporary.write_bytes(content)


def plot_path(page: Path, name: str, kind: str) -> Path:
    safe = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    return page.with_name(f"{page.stem}-plots") / f"{safe}.{kind}"
