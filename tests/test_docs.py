"""The manual's examples run as written, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Examples that need a cluster, a download or an installation, or that take minutes.
ELSEWHERE = re.compile(
    r"\b(make|pip|module|srun|sbatch|submit|merge|papers|benchmarks|Azure\w+|activate)\b|-n 64"
)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, here):
    (here / "jobs").symlink_to(ROOT / "jobs")
    variables = environment()
    variables["PATH"] = f"{Path(sys.executable).parent}:{variables['PATH']}"
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            words = [sys.executable, "-c", code]
        elif language == "toml" and code.startswith("model"):
            (here / "example.toml").write_text(code)
            words = ["mpiqueue", "run", "example.toml", "--force"]
        elif language == "sh" and not ELSEWHERE.search(code):
            words = ["bash", "-e", "-c", code]
        else:
            continue
        job = subprocess.run(
            words, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert job.returncode == 0, f"{code}\n{job.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
