"""The manual's examples run as written, and its links lead somewhere."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: Examples that need a cluster, a download or an installation, or that take minutes.
ELSEWHERE = re.compile(
    r"\b(make|pip|module|srun|sbatch|submit|merge|papers|benchmarks|Azure\w+|activate)\b|-n 64"
)


def path_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """The language and the code of each block on a page that can run here."""
    return [
        (language, code)
        for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
        if language == "python"
        or (language == "toml" and code.startswith("model"))
        or (language == "sh" and not ELSEWHERE.search(re.sub(r"\s# .*", "", code)))
    ]


@pytest.mark.timeout(300)
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=path_of)
def test_examples_run(page, here):
    (here / "jobs").symlink_to(ROOT / "jobs")
    variables = environment()
    variables["PATH"] = f"{Path(sys.executable).parent}:{variables['PATH']}"
    for language, code in examples(page):
        if language == "python":
            words = [sys.executable, "-c", code]
        elif language == "toml":
            (here / "example.toml").write_text(code)
            words = ["mpiqueue", "run", "example.toml", "--force"]
        else:
            words = ["bash", "-e", "-c", code]
        job = subprocess.run(
            words, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert job.returncode == 0, f"{code}\n{job.stderr}"


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text().lower(), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", PAGES, ids=path_of)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_pages_that_the_code_names_exist():
    named = {
        name
        for folder in ("mpiqueue", "benchmarks", "tests", "jobs", "slurm")
        for file in (ROOT / folder).rglob("*")
        if file.suffix in (".py", ".c", ".h", ".toml", ".sh", ".sbatch")
        for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())
    }
    assert named
    assert named <= set(map(path_of, PAGES))


def test_the_readme_lists_every_page():
    assert [name for name in map(path_of, PAGES[1:]) if name not in PAGES[0].read_text()] == []


def test_the_paths_on_the_contributors_page_exist():
    text = (ROOT / "docs/contributing.md").read_text()
    paths = re.findall(r"`([\w./-]+(?:/[\w.-]*|\.py|\.cfg))`", text)
    bases = (ROOT, ROOT / "mpiqueue", ROOT / "mpiqueue/native/src")
    assert paths
    assert [path for path in paths if not any((base / path).exists() for base in bases)] == []


def test_the_modules_that_the_manual_names_exist():
    names = {x for page in PAGES for x in re.findall(r"\bmpiqueue(?:\.\w+)+", page.read_text())}
    assert names
    for name in names:
        pkgutil.resolve_name(name)
