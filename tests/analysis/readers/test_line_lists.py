"""A row for each case."""

import warnings
from collections import Counter

import pytest
from hypothesis import given, settings, strategies as st

from episweep.errors import EpisweepError, EpisweepWarning
from tests.analysis.readers.test_cases import CLEAN, by_day

pytestmark = pytest.mark.filterwarnings("error::episweep.errors.EpisweepWarning")

ONSETS = ["2020-03-04", "2020-03-01", "2020-03-02", "2020-03-04"]
CURVE = {"2020-03-01": 1, "2020-03-02": 1, "2020-03-03": 0, "2020-03-04": 2}


def listed(header, line, onsets=ONSETS):
    rows = (line.format(d=day, k=k, age=20 + 17 * k % 50) for k, day in enumerate(onsets, 1))
    return "\n".join([header, *rows]) + "\n"


FORMS = {
    "dates alone": ("onset", "{d}"),
    "numbered": ("Case No;Onset;Age (years)", "{k};{d};{age}"),
    "German": ("Meldedatum,Alter,Geschlecht", "{d},{age},w"),
    "no numbers": ("name,onset,outcome", "p{k},{d},well"),
    "another measure": ("patientId,onset,crp", "p{k},{d},{age}"),
    "with a clock": ("id,admitted,weight_kg", "{k},{d} 0{k}:30,{age}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_counted_when_asked_and_refused_otherwise(read, form):
    cases = read(listed(*FORMS[form]), count_rows=True)
    assert by_day(cases) == CURVE and cases.attrs["kind"] == "not cumulative"
    for onsets, options in ((ONSETS, {}), (ONSETS[:3], {}), (ONSETS, {"sum_over": "*"})):
        with pytest.raises(EpisweepError, match=r"line list.*count_rows=True"):
            read(listed(*FORMS[form], onsets), **options)


def test_a_named_column_must_hold_counts(read):
    text = listed("id,onset,age,died", "p{k},{d},{age},1")
    assert read(text, column="died", sum_over="*").sum() == 4
    with pytest.raises(EpisweepError, match="'age' holds no counts"):
        read(text, column="age", sum_over="*")
    with pytest.raises(EpisweepError, match="leave out column"):
        read(text, column="died", count_rows=True)


def test_a_table_of_counts_is_no_line_list(read):
    assert read(listed("id,date,cases", "r{k},{d},{age}", ONSETS[:3])).sum() == 37 + 54 + 21
    with pytest.warns(EpisweepWarning, match="If 'cases' holds counts"):
        read(CLEAN, count_rows=True)


def test_rows_are_chosen_first_and_what_is_left_out_is_told(read):
    text = "id,onset,sex\nq1,NA,f\nq2,,f\nq3,unknown,f\n"
    text += listed("", "p{k},{d},f") + "r1,2020-03-03,m\n,,\np1,2020-03-04,f\n"
    with pytest.warns(EpisweepWarning) as notes:
        assert by_day(read(text, count_rows=True, where={"sex": "f"})) == CURVE
    once, undated = (str(note.message) for note in notes)
    assert "count once: 1" in once and "without a date are left out: 3" in undated
    with pytest.raises(EpisweepError, match="'2020-02-30'"):
        read(listed("id,onset", "p{k},{d}", [*ONSETS, "2020-02-30"]), count_rows=True)


def test_one_column_of_dates_with_spaces(read):
    assert list(read("Onset\n4 March 2020\n2 March 2020\n", count_rows=True)) == [1, 0, 1]


@settings(max_examples=15)
@given(st.lists(st.integers(1, 28), min_size=1, max_size=40))
def test_no_case_is_lost_or_invented(read, days):
    onsets = [f"2021-02-{day:02}" for day in days]
    cases = read(listed("id,onset,age", "p{k},{d},{age}", onsets), count_rows=True)
    assert Counter(by_day(cases)) == Counter(onsets) and len(cases) == max(days) - min(days) + 1


@pytest.mark.parametrize("name", ["cas", "number", "No.", "case_number", "Fall", "NO", "long"])
def test_a_column_of_counts_may_have_an_odd_name(read, name):
    assert read(CLEAN.replace("cases", name)).sum() == 3204
    wide = f"date,{name},ID\n2020-03-01,5,1\n2020-03-02,9,7\n"
    assert [read(wide, region=each).sum() for each in (name, "ID")] == [14, 8]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(ONSETS),
        listed("id,onset,age", "{k},{d},{age}") + "\nData as of,2020-03-09,\nTotal,4,\n",
        [{"id": k, "onset": d, "contacts": [{"n": "a"}, {"n": "b"}]} for k, d in enumerate(ONSETS)],
    ],
    ids=["no header", "footers", "nested"],
)
def test_every_case_counts_once_and_nothing_else_does(read, content):
    warnings.filterwarnings("ignore", ".*has no header")
    assert by_day(read(content, count_rows=True)) == CURVE
