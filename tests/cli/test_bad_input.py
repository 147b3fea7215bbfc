"""Limits, suggestions, the cures that errors offer, and users' names in what is printed."""

import csv
import gzip
import io
import re
from pathlib import Path

import pytest
from support import command

from mpiqueue import InputError, Network, Tandem, run
from mpiqueue.core.errors import unknown
from mpiqueue.core.printing import display_width
from mpiqueue.core.toml import parse_toml
from mpiqueue.streams.text import LAWS, parse_arrivals, parse_law
from mpiqueue.streams.traces import delimited, textfile

pytestmark = pytest.mark.usefixtures("here")
JOB = 'model = "tandem"\narrivals = "exp:1"\nservice = "exp:0.5"\ncustomers = 1000\n'


def refusal(capsys, *words):
    status, _, error = command(capsys, *words)
    assert (status, error.count("\n")) == (2, 1)
    assert len(error) < 1000
    return error


@pytest.mark.parametrize("rows_before", [0, 300])
@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("start", ["", '"\n'])
def test_a_line_has_a_limit(capsys, monkeypatch, rows_before, pack, start):
    for module in (textfile, delimited):
        monkeypatch.setattr(module, "LONGEST_LINE", 5000)
    monkeypatch.setattr(textfile, "CHUNK", 601)
    Path("t.csv").write_bytes(pack(("1\n" * rows_before + start + "7" * 20_000).encode()))
    line = rows_before + 1 + len(start) // 2
    assert f"line {line} has over 5,000" in refusal(capsys, "tandem", "--service", "trace:t.csv")


def test_a_long_cell_may_stand_only_in_a_column_that_is_not_read(capsys):
    Path("t.csv").write_text("w,note\n" + "".join(f"{w},{'7 ' * 600_000}\n" for w in (1, 3)))
    assert parse_law("trace:t.csv,column=w").mean == 2
    assert "over 1,000 bytes" in refusal(capsys, "tandem", "--service", "trace:t.csv,column=note")


def test_columns_are_counted_in_full(capsys):
    def save(width):
        names = ",".join(f"column_{index}" for index in range(width))
        Path("t.csv").write_text(names + ("\n" + ",".join("3" * width)) * 2)

    save(100_000)
    assert "has 100,000 columns" in refusal(capsys, "tandem", "--service", "trace:t.csv")
    assert parse_law("trace:t.csv,column=column_99999").mean == 3
    save(100_001)
    error = refusal(capsys, "tandem", "--service", "trace:t.csv,column=1")
    assert "100,001 columns, and the limit is 100,000" in error


TOO_MUCH = {
    "arrays": ("a = " + "[" * 600 + "]" * 600, "line 5 nests"),
    "tables": ("a = " + "{b = " * 600 + "1" + "}" * 600, "line 5 nests"),
    "key": ("a." * 50_000 + "a = 1", "line 5 has a key of over 32 parts"),
    "quoted parts": ("[" + '"a" . ' * 50_000 + "a]", "line 5 has a key of over 32 parts"),
    "swept key": ('[sweep]\n"service' + ".1" * 50_000 + '" = [1]', "over 32 parts"),
    "number": ("seed = " + "1" * 5000, "over 1,000 characters"),
    "size": ("#" * 2**25, "at most 32 MiB"),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_a_job_file_has_limits(capsys, name):
    text, message = TOO_MUCH[name]
    Path("job.toml").write_text(JOB + text)
    assert message in refusal(capsys, "run", "job.toml")


def test_a_table_in_a_flag_has_them_too(capsys):
    assert "nests" in refusal(capsys, "network", "--station", "[" * 600)


def test_text_and_comments_do_not_count_towards_the_limits():
    noise = "[{." * 50
    text = f"a = \"\\\"{noise}\" # {noise}\nb = '''\n'{noise}'''\nc = [{'1.5, ' * 50}]"
    assert parse_toml(text) == {"a": f'"{noise}', "b": f"'{noise}", "c": [1.5] * 50}


FLAGS = [f"--{name.replace('_', '-')}" for name in Tandem.options()]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        *((word, None) for word in ("--until", "--servers", "--rate", "--window", "--speedup")),
        *((word, None) for word in ("beta", "cauchy", "binomial", "geometric", "w")),
        ("--intial", "--initial"),
        ("--cutsomer", "--customers"),
        ("--reps", "--replications"),
        ("--arrival-rate", "--arrivals"),
        ("--warm_up", "--warmup"),
        ("--length", "--max-length"),
        ("-seed", "--seed"),
        ("paretto", "pareto"),
        ("wiebul", "weibull"),
        ("deterministic", "det"),
        ("Log-Norm", "lognormal"),
    ],
)
def test_a_suggestion_is_related(word, meant):
    message = unknown("word", word, FLAGS if word.startswith("-") else LAWS)
    assert (f'did you mean "{meant}"?' if meant else "choose from") in message


def test_customers_may_all_arrive_at_time_zero():
    Path("t.csv").write_text("at,job\n0,5\n0,3\n0,4\n0,2\n")
    laws = {"arrivals": "trace:t.csv,column=at", "service": "trace:t.csv,column=job"}
    assert run(Network(**laws, servers=2)).estimate("wait", "1").estimate == (0 + 0 + 3 + 5) / 4
    assert run(Tandem(**laws)).estimate("wait", 1).estimate == (0 + 5 + 8 + 12) / 4
    sources = [{"arrivals": laws["arrivals"]}, {"arrivals": "trace:t.csv,column=job,gaps=true"}]
    model = Network(source=sources, station=[{"name": "s", "service": "det:2"}])
    # The second source's customers come at 5, 8, 12 and 14.
    assert run(model).estimate("wait", "s").estimate == (0 + 2 + 4 + 6 + 3 + 2 + 0 + 0) / 8


@pytest.mark.parametrize(
    ("law", "rows"),
    [
        ("trace:t.csv", "1000|1000"),
        ("trace:t.csv", "2024-03-04|2024-03-04"),
        ("trace:t.csv,origin=zero", "2024-03-04|2024-03-05"),
        ("trace:t.csv,gaps=true", "2024-03-04|2024-03-05"),
        ("empirical:t.csv", "7|7"),
        ("empirical:t.csv", "3|1"),
        ("trace:t.csv", "-1|1"),
        ("trace:t.csv", "3|1"),
        ("trace:t.csv,origin=first", "3|-1"),
        ("trace:t.csv,origin=first", "3|1"),
        ("trace:t.csv,format=h:mm", "9:14|9:12"),
        ("trace:t.csv", "1:30|1:45"),
        ("trace:t.csv", "20240131|20240201"),
        ("trace:t.csv", "01/02/2024 10:00|02/02/2024 10:00"),
        ("trace:t.csv", "24/01/30 10:00|24/01/31 10:00"),
        ("trace:t.csv", "240304 10:00|240305 10:00"),
        ("trace:t.csv,column=2", "x;1|y;1.234"),
        ("trace:t.csv", "1,5|2,25"),
        ("trace:t.csv", "a,b|1,2|3,4"),
        ("trace:t.csv", "name,b|x,2|y,4"),
        ("trace:t.csv", '"at, in s";b|1;2|3;4'),
        ("trace:t.csv", "a,a|1,2|3,4"),
        ("trace:t.csv,column=w", "w,w|1,2|3,4"),
        ("trace:t.csv", "about 7.5|1|2"),
    ],
)
def test_every_option_that_an_error_offers_works(law, rows):
    Path("t.csv").write_text(rows.replace("|", "\n"))
    with pytest.raises(InputError) as refused:
        parse_arrivals(law).mean  # noqa: B018 - reads the file
    cure = str(refused.value).partition("; ")[2]
    offers = re.findall(r"(leave out )?(\w+=(?:at, in s|[\w:]+))", cure)
    assert offers
    for removed, option in offers:
        cured = law.replace(f",{option}", "") if removed else f"{law},{option}"
        if option.startswith("column="):
            cured = f"trace:t.csv,{option}"
        assert parse_arrivals(cured).mean > 0, cure


@pytest.mark.parametrize(
    "law",
    [*(f"{x}:" for x in LAWS if x not in ("trace", "empirical")), "0", "1.2.3"],
)
def test_every_example_of_a_law_is_one(law):
    with pytest.raises(InputError, match="as in") as refused:
        parse_law(law)
    for example in str(refused.value).partition("as in ")[2].split(" or "):
        assert parse_law(example).mean > 0


@pytest.mark.parametrize("mean", [1.31e6, 1.37e6, 1.43e6])
def test_the_most_customers_that_an_error_offers_do_fit(mean):
    model = Tandem(arrivals="exp:1", service=f"exp:{mean}", customers=1e12)
    with pytest.raises(InputError) as refused:
        model.prepare()
    most = re.search(r"about (\S+) fit", str(refused.value))[1]
    assert model.replace(customers=most).prepare().customers == float(most)


NAMES = ["a\\r=1+1", "\\u001b[31mred", "b\\nc", " =1+1", "x;@y", "\\u202eback", "\\u0085\\u2028"]


def test_names_stay_text_in_all_that_is_printed(capsys):
    cases = "".join(f'[[case]]\nname = "{x}"\nseed = {n}\n' for n, x in enumerate(NAMES))
    Path("job.toml").write_text(JOB + cases)
    show = ("show", "results/job.h5")
    for words in [("run", "job.toml"), ("plan", "job.toml"), ("status", "job.toml"), show]:
        status, out, error = command(capsys, *words)
        assert status == 0
        assert (out + error).replace("\n", "").isprintable()
    for words in [(*show, "--metric", "makespan"), ("plan", "job.toml")]:
        out = command(capsys, *words, "--format", "csv")[1]
        assert len(out.splitlines()) == 1 + len(NAMES)
        assert [row["name"] for row in csv.DictReader(io.StringIO(out))] == [
            *("a\\r=1+1", "\\x1b[31mred", "b\\nc", "' =1+1", "x;'@y", "\\u202eback", "\\x85\\u2028")
        ]
    Path("job.toml").write_text(JOB + cases + "queues = -1")
    assert refusal(capsys, "run", "job.toml").strip().isprintable()


def test_a_files_name_cannot_steer_the_terminal(capsys):
    Path("a\x1b[2J.csv").write_text("1\n2\n")
    out = command(capsys, "tandem", "--service", "trace:a\x1b[2J.csv")[1]
    assert "a\\x1b[2J.csv" in out
    assert "\x1b" not in out


def test_names_may_hold_any_visible_character():
    names = ["front\xa0desk", "👩\u200d⚕️ 受付", "\U0001fae9"]
    tables = [{"name": name, "service": "exp:0.1"} for name in names]
    for table, name in zip(tables, names[1:], strict=False):
        table["to"] = name
    lines = str(run(Network(station=tables, customers=5))).splitlines()
    rows = [next(line for line in lines if line.startswith(name)) for name in names]
    header = next(line for line in lines if line.startswith("station"))
    assert [display_width(row) for row in rows] == [len(header)] * 3
    with pytest.raises(InputError, match="printable"):
        Network(station=[{"name": "a\rb", "service": "exp:1"}])
