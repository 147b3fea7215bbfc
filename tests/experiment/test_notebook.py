"""Results and progress in a real Jupyter kernel."""

import sys

import nbformat
from nbclient import NotebookClient
from support import ROOT

import mpiqueue

NAME = "<img src=x> & $a$"
CELLS = [
    f"""
import sys; sys.path.insert(0, {str(ROOT)!r})
import mpiqueue, mpiqueue.experiment.notebook as notebook
notebook._DELAY = notebook._INTERVAL = 0
model = mpiqueue.Network(station=[dict(name={NAME!r}, service="exp:0.5")], customers=3e6)
mpiqueue.run(model)""",
    f"""
cases = [dict(name={NAME!r}), dict(name="b", seed=2)]
mpiqueue.run(mpiqueue.Sweep(model.replace(customers=1e4), cases=cases), out="a.h5")""",
    "mpiqueue.load('a.h5')",
]


def test_tables_and_a_progress_bar(here):
    shown = []

    class Client(NotebookClient):
        def process_message(self, message, *others):
            shown.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *others)

    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    Client(book, timeout=100).execute()
    assert any("<progress" in html and "services/s" in html for html in shown)
    for cell in book.cells:
        *bars, html = (output["data"]["text/html"] for output in cell.outputs)
        assert not any(bars)
        assert "<table" in html and ">throughput<" in html
        assert "&lt;img src=x&gt; &amp; $a$</td>" in html and "<img" not in html


def test_a_script_stays_silent(capfd, monkeypatch):
    import IPython.display

    monkeypatch.setattr("mpiqueue.experiment.notebook._DELAY", 0)
    assert IPython.display in sys.modules.values()
    mpiqueue.run(mpiqueue.Tandem(customers=1e6))
    assert capfd.readouterr() == ("", "")
