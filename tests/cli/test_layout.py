from collections import Counter
from datetime import datetime

import pytest
from hypothesis import given, settings, strategies as st
from rich.cells import cell_len

from episweep.analysis.interface.tables import plain_table
from episweep.cli.commands.jobs import _list
from episweep.cli.layout import table_lines, wrapped
from episweep.cli.output import console
from episweep.common.numbers import distinct_texts, with_interval, with_margin
from episweep.sweeps.jobs.client import Job
from tests.sweeps.small import fill, small

WORDS = st.text("abcμ東京_-", min_size=1, max_size=24)
TEXTS = st.lists(WORDS, min_size=1, max_size=6).map(" ".join)
ESTIMATES = st.builds(
    lambda write, value, half: write(value, value - half, value + half),
    st.sampled_from([with_interval, with_margin]),
    st.floats(-1e9, 1e9),
    st.floats(1e-6, 1e6),
)
QUICKLY = settings(derandomize=True, deadline=None, max_examples=60)


def columns(cells, most, least=0):
    return st.dictionaries(
        WORDS, st.lists(cells, min_size=2, max_size=2), min_size=least, max_size=most
    )


@QUICKLY
@given(columns(TEXTS, 4), columns(ESTIMATES, 6, 1), columns(TEXTS, 2), st.integers(60, 120))
def test_any_table_fits_and_keeps_its_words_and_estimates_whole(labels, numbers, texts, width):
    figures = texts | numbers | {"note": ["[1,2]", ""]}
    lines = table_lines(labels, figures, width)
    assert max(map(cell_len, lines)) <= width
    shown = "\n".join(lines)
    for estimate, count in Counter(cell for cells in numbers.values() for cell in cells).items():
        assert shown.count(estimate) >= count
    for name, cells in [*labels.items(), *figures.items()]:
        words = set(" ".join([name, *cells]).split())
        assert words <= {form for word in shown.split() for form in (word, word.rstrip(",:"))}


@QUICKLY
@given(st.lists(WORDS | ESTIMATES, max_size=20), st.integers(60, 120))
def test_prose_fits_and_keeps_its_estimates_whole(pieces, width):
    lines = wrapped(text := " ".join(pieces), width, "- ", "  ")
    assert max(map(cell_len, lines)) <= width
    assert " ".join(lines).split() == ["-", *text.split()]
    assert all(any(piece in line for line in lines) for piece in pieces)


def test_a_path_or_a_command_sticks_out_whole():
    assert wrapped("Run `episweep ui --out a` on /a/very/long/path now", 12) == [
        "Run",
        "`episweep ui --out a`",
        "on",
        "/a/very/long/path",
        "now",
    ]


LABELS = {"scenario": ["masks in all the shops"] * 2 + ["東京"], "start_of_it": ["1", "20", "1"]}
FIGURES = {"size": ["0.5 ± 0.1", "0.6 ± 0.1", "0.7 ± 0.1"], "peak": ["10 ± 2", "11 ± 2", "12 ± 2"]}
LAYOUTS = {
    54: """
              scenario  start_of_it       size    peak
──────────────────────────────────────────────────────
masks in all the shops            1  0.5 ± 0.1  10 ± 2
masks in all the shops           20  0.6 ± 0.1  11 ± 2
                  東京            1  0.7 ± 0.1  12 ± 2""",
    48: """
scenario          start_of_it       size    peak
────────────────────────────────────────────────
masks in all the            1  0.5 ± 0.1  10 ± 2
shops
masks in all the           20  0.6 ± 0.1  11 ± 2
shops
東京                        1  0.7 ± 0.1  12 ± 2""",
    36: """
start_of_it       size    peak
──────────────────────────────
scenario = masks in all the shops:
          1  0.5 ± 0.1  10 ± 2
         20  0.6 ± 0.1  11 ± 2
scenario = 東京:
          1  0.7 ± 0.1  12 ± 2""",
}


@pytest.mark.parametrize("width", LAYOUTS)
def test_labels_are_wrapped_and_then_go_above_their_rows(width):
    assert table_lines(LABELS, FIGURES, width) == LAYOUTS[width].splitlines()[1:]


@QUICKLY
@given(st.floats(-1e9, 1e9), st.lists(st.sampled_from([0, *(10.0**-k for k in range(17))])))
def test_different_values_have_different_labels(value, steps):
    values = [value * (1 + step) + 0.0 for step in steps]
    texts = distinct_texts(values)
    assert len(set(texts)) == len(set(values)) == len(set(zip(texts, values, strict=True)))
    assert list(map(float, texts)) == pytest.approx(values, rel=1e-5)


def test_only_labels_that_need_them_get_more_digits():
    rows = [{"point": {"T": T}, "n": 1} for T in (0.30001, 0.30002, 0.5000001, 0.5000002, 1 / 3)]
    expected = ["0.30001", "0.30002", "0.5000001", "0.5000002", "0.333333"]
    assert plain_table("", rows).labels == {"T": expected}


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(console(), "_width", 80)


@pytest.mark.parametrize("command", ["models", "models brownian", "models network", "init"])
def test_the_listings_fit(cli, narrow, command):
    answer = cli(*command.split())
    assert answer.code == 0 and 70 < max(map(cell_len, answer.out.splitlines())) <= 80


def test_status_and_cases_fit_with_long_names(cli, narrow, tmp_path):
    fill(small(), cube := f"results/{'a long name ' * 5}.zarr", at_most=7)
    region = "The Democratic Republic of Somewhere and its Outlying Southern Islands"
    rows = (f"2021-03-0{day},{region},{day % 3}" for day in range(1, 9))
    (tmp_path / "cases.csv").write_text("\n".join(["date,region,cases", *rows]))
    status, cases = cli("status").out, cli("cases", "cases.csv", "--region", region).out
    assert cube in status and region in " ".join(cases.split())
    assert max(map(cell_len, (status + cases).splitlines())) <= 80


def test_the_place_of_a_job_can_be_copied(narrow, capsys):
    out = f"s3://bucket/{'a long folder/' * 6}"
    _list([Job("a-1", "running", datetime(2020, 1, 1), "a", out, "")], json=False)
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if cell_len(line) > 80] == [out]
