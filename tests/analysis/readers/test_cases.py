import datetime
import io
import json
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from episweep.analysis.readers.cases import as_cases, read_cases
from episweep.errors import EpisweepError, EpisweepWarning

pytestmark = pytest.mark.filterwarnings("error::episweep.errors.EpisweepWarning")

TRUTH = {"2020-03-02": 870, "2020-03-09": 1234, "2020-03-16": 1100}
DATES, COUNTS = list(TRUTH), list(TRUTH.values())


def by_day(cases):
    return {str(day)[:10]: count for day, count in cases.items()}


def table(header, *lines, dates=DATES, counts=COUNTS):
    rows = [line.format(d=d, n=n) for d, n in zip(dates, counts, strict=True) for line in lines]
    return "\n".join([header, *rows]) + "\n"


def daily(*counts, name="n"):
    return f"date,{name}\n" + "".join(f"2020-03-{d:02},{n}\n" for d, n in enumerate(counts, 1))


CLEAN = table("date,cases", "{d},{n}")
RECORDS = [{"date": d, "cases": n} for d, n in TRUTH.items()]
AGES = table("date,age,cases", "{d},0-59,800", "{d},60+,{n}", counts=[70, 434, 300])
SHAPES = {
    "clean": (CLEAN, {}),
    "mark": (CLEAN.encode("utf-8-sig"), {}),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), {}),
    "cp1252": (table("d;r;n", "{d};Åland;{n}", "{d};B;1").encode("cp1252"), {"region": "åland"}),
    "cp1250": (
        table("d;r;n", "{d};Łódź;{n}", "{d};B;1").encode("cp1250"),
        {"region": "Łódź", "encoding": "cp1250"},
    ),
    "spaces": (table("date   cases", " {d}  {n}"), {}),
    "titles": ("Cases, weekly\nUpdated,2020-04-01\nPeople,763\n\n" + CLEAN, {"column": "cases"}),
    "facts": ("Report,2020-05-01,3\nLatitude,12.5,Longitude,4\n" + CLEAN, {}),
    "month names": (table("year,month,day,n", "2020,March,{d},{n}", dates=[2, 9, 16]), {}),
    "units row": (table(" Date , Cases \n#date,#affected\n,", "{d},{n},"), {"column": "cases"}),
    "footnotes": (CLEAN + "\nTotal,3204\n* Since 2020, by, and, for\nSource: x,\n", {}),
    "two headers": (table("date,cases", "{d},{n}", "date,cases"), {}),
    "Namibia": (table("date,code,n", "{d},NA,{n}", "{d},DE,NA"), {"region": "NA"}),
    "codes": (table("dep;jour;P", "75;{d};{n}", "2A;{d};1", "01;{d};2"), {"region": 75}),
    "where": (
        table("Date,Status,KL,DL", "{d},Confirmed,{n},1", "{d},Recovered,2,3"),
        {"where": {"Status": "Confirmed"}, "region": "KL"},
    ),
    "ages": (AGES, {"sum_over": "age"}),
    "line list": (
        table("d,n", "{d},5", "{d},5", "{d},{n}", counts=[860, 1224, 1090]),
        {"sum_over": "*"},
    ),
    "file's date": (table("Datenstand,Meldedatum,n", "01.04.2020,{d},{n}"), {}),
    "date parts": (table("year,month,day,n", "2020,3,{d},{n}", dates=[2, 9, 16]), {}),
    "float parts": (table("year,month,day,n", "2020.0,3.0,{d}.0,{n}", dates=[2, 9, 16]), {}),
    "year and week": (table("Jahr,Meldewoche,n", "2020,{d},{n}", dates=[10, 11, 12]), {}),
    "week pairs": (table("iso_week,n", "2020-{d},{n}", dates=[10, 11, 12]), {}),
    "week digits": (table("week,n", "2020{d},{n}", dates=[10, 11, 12]), {"date_order": "weeks"}),
    "Finnish weeks": (table("vuosi,viikko,n", "2020,{d},{n}", dates=[10, 11, 12]), {}),
    "counts a week": (table("Jahr,KW,Fälle je Woche", "2020,{d},{n}", dates=[10, 11, 12]), {}),
    "a count like a code": (
        table("dep,d,n,rea", "75,{d},{n},13", "13,{d},5,{n}", counts=[870, 1234, 1100]).replace(
            "5,870", "5,75"
        ),
        {"region": 75, "column": "n"},
    ),
    "marked weeks": (table("year,week,n", "2020,W{d},{n}", dates=[10, 11, 12]), {}),
    "wide": (
        "Title\nPlace,Lat,3/16/20,3/9/20,3/2/20,Total\nB,1.5,,,,\nA,2.5,1100,1234,870,3204\n",
        {"region": "A"},
    ),
    "wide metrics": (
        "what,2020-W10,2020-W11,2020-W12\nill,870,1234,1100\ndead,1,2,3\n",
        {"column": "ill"},
    ),
    "records": ({"length": 3, "data": RECORDS, "pagination": {"next": None}}, {"column": "cases"}),
    "lines": ("\n".join(map(json.dumps, RECORDS)), {}),
    "by name": (
        {"A": {"people": 5, "data": RECORDS}, "B": {"data": RECORDS}},
        {"region": "A", "column": "cases"},
    ),
    "features": ({"features": [{"attributes": row} for row in RECORDS]}, {"column": "cases"}),
    "by date": (
        {"timeline": {"cases": TRUTH, "deaths": dict.fromkeys(DATES, 1)}},
        {"column": "cases"},
    ),
    "date, place": (
        {d: {"A": {"n": n}, "B": {"n": 1}} for d, n in TRUTH.items()},
        {"region": "A", "column": "n"},
    ),
    "keys": ([{"key": ["ill", d], "value": n} for d, n in TRUTH.items()], {}),
    "short series": (
        {"B": {"dates": DATES[:1], "n": [1]}, "A": {"dates": DATES, "n": COUNTS}},
        {"region": "A"},
    ),
    "chart": ({"labels": DATES, "datasets": [{"label": "ill", "data": COUNTS}]}, {}),
    "merged years": ("Jahr,KW,n\n2020,10,870\n,11,1234\n,12,1100\n", {}),
    "columns": ({"dates": DATES, "cases": COUNTS}, {}),
    "arrays": ([["date", "n"], *TRUTH.items()], {}),
    "remarks": ([{**row, "sources": ["a", "b"]} for row in RECORDS], {}),
    **{
        f"frame {orient}": (pd.DataFrame(RECORDS).to_json(orient=orient), {"column": "cases"})
        for orient in ("columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_layout_reads_like_the_clean_file(read, shape):
    content, options = SHAPES[shape]
    cases = read(content, **options)
    assert by_day(cases) == TRUTH
    assert cases.dtype == float
    assert (cases.attrs["step"], cases.attrs["gaps"]) == (7, [])
    json.dumps(cases.attrs, allow_nan=False)


@pytest.mark.parametrize(
    "form",
    ["%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%G-W%V",
     "%d/%m/%y", "%Y/%m/%d 23:00:00+02", "%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 12:00:00 AM",
     "%d. März %Y"],
)  # fmt: skip
def test_dates_in_any_spelling(read, form):
    dates = [datetime.date.fromisoformat(day).strftime(form) for day in DATES]
    assert by_day(read(table("when;n", "{d};{n}", dates=dates))) == TRUTH


@pytest.mark.parametrize("first, day", [(43892.75, 1), (1583107200, 86400), (1583107200000, 864e5)])
def test_dates_as_numbers(read, first, day):
    dates = [first + 7 * week * int(day) for week in range(3)]
    assert by_day(read(table("date,n", "{d},{n}", dates=dates))) == TRUTH


@pytest.mark.parametrize(
    "header, line",
    [("YEAR,WEEK,n", "{},{},1"), ("epiweek,n", "{}{:02},1"), ("when,n", "week {1} {0},1")],
)
def test_weeks_that_may_be_the_cdcs(read, header, line):
    def file(*weeks, header=header):
        return "\n".join([header, *(line.format(*week) for week in weeks)])

    with pytest.warns(EpisweepWarning, match="ISO weeks.*mmwr"):
        assert list(by_day(read(file((2015, 1), (2015, 2))))) == ["2014-12-29", "2015-01-05"]
    # The CDC's 2014 has a week 53, which ended on 3 January, and its 2015 has none.
    winter = (2014, 52), (2014, 53), (2015, 1), (2016, 1)
    sundays = ["2014-12-21", "2014-12-28", "2015-01-04", "2016-01-03"]
    assert list(by_day(read(file(*winter), date_order="mmwr"))) == sundays
    assert list(by_day(read(file(*winter, header=f"MMWR {header}")))) == sundays
    with pytest.raises(EpisweepError, match="Row 3"):
        read(file((2015, 52), (2015, 53)), date_order="mmwr")


def test_old_dates_and_day_numbers(read):
    plague = read("date,n\n1348-06-19,4\n1666-07-03,9\n", end=datetime.date(1700, 1, 1))
    assert by_day(plague[: pd.Timestamp("1500-01-01")]) == {"1348-06-19": 4}
    assert read("day,n\n3,1\n1,5\n2,7\n", start="2").to_dict() == {2: 7, 3: 1}
    assert read("place,0,1,2\nA,5,9,2\n").to_dict() == {0: 5, 1: 9, 2: 2}


@pytest.mark.parametrize(
    "cells, expected",
    [
        ("870;1.234;1.100", COUNTS),
        ("870;1,234;1,100", COUNTS),
        ("870;1 234;1\u202f100*", COUNTS),
        ("0,5;1.234,5;1,100", [0.5, 1234.5, 1.1]),
        ("0.125;1.234;1e3", [0.125, 1.234, 1000]),
        ("1'234;1,23,456;NA", [1234, 123456]),
    ],
)
def test_numbers_in_any_spelling(read, cells, expected):
    assert list(read(table("date;n", "{d};{n}", counts=cells.split(";")))) == expected


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title, counts in (("Cases", COUNTS), ("Rates", [1.234, 2.345, 1.001])):
        sheet = book.create_sheet(title)
        for row in (["Weekly"], [], [None, "Datum", title]):
            sheet.append(row)
        for day, count in zip(DATES, counts, strict=True):
            sheet.append([None, datetime.date.fromisoformat(day), count])
    book.save(file := tmp_path / "book.xlsx")
    assert by_day(read_cases(file, column="Cases")) == TRUTH
    assert list(read_cases(file, sheet="rates")) == [1.234, 2.345, 1.001]
    with pytest.raises(EpisweepError, match=r"sheet=.*'Cases', 'Rates'"):
        read_cases(file)


AMBIGUOUS = "date,n\n01/02/2020,1\n02/02/2020,2\n03/02/2020,4\n"
REFUSED = [
    (AMBIGUOUS, {}, "day-first or month-first.*date_order"),
    ("date,n\n13/02/2020,1\n02/14/2020,2\n", {}, "mix orders"),
    ("date,n\n2020-01,1\n2020-02,2\n", {}, "weeks or months"),
    ("date,n\n18262,1\n18263,2\n", {}, "day numbers or spreadsheet"),
    ("date,n\n1 March,1\n2 March,2\n", {}, "no dates with a year"),
    ("year,day,n\n2020,365,5\n2021,1,3\n", {}, "whole date"),
    (CLEAN + "2020-02-30,5\n", {}, "Row 5: '2020-02-30'"),
    (CLEAN + "2020-03-23,12 or so\n", {}, "Row 5: '12 or so'"),
    (CLEAN + "2020-03-23,1e999\n", {}, "infinite"),
    (CLEAN + "2020-03-23,1,234\n", {}, "Row 5 .* more cells"),
    (CLEAN + '2020-03-23,"1\n', {}, "quotes"),
    (CLEAN + "2020-03-16,7\n", {}, "several counts for 2020-03-16, in rows 4, 5"),
    ("date;n\n2020-03-01;1.234\n2020-03-02;2.345\n", {}, "decimal="),
    (table("date,r,n", "{d},North,{n}", "{d},South,1"), {}, "'North', 'South'.*region="),
    ("date,state,n\n2020-03-01,A,1\n2020-03-02,B,2\n", {}, "'A', 'B'"),
    (table("date,age,n", "{d},young,{n}", ",old,1"), {}, "Row 3"),
    (table("date,county,state,n", "{d},NY,NY,{n}", "{d},Erie,NY,1"), {"region": "NY"}, "where="),
    (table("date,age,n", "{d},0,9", "{d},19,4", "{d},29,5"), {"sum_over": "age"}, "'0' .* total"),
    (table("date,sex,n", "{d},All,{n}", "{d},f,4"), {"sum_over": "sex"}, "'All' .* total"),
    (table("date,sex,age,n", "{d},f,a,1", "{d},m,a,2"), {"sum_over": "age"}, "'f', 'm'"),
    (table("onset,report,n", "{d},{d},{n}") + "2020-04-01,2020-04-02,1", {}, "date_column"),
    (table("date,a,b", "{d},{n},1"), {}, "column=.*'a', 'b'"),
    (table("date,n,n", "{d},{n},1"), {"column": "n"}, r"n \(column 2\)"),
    (
        table("d,r,n", "{d},Iran (Islamic Republic),1", "{d},Iraq,2"),
        {"region": "Iran"},
        "mean 'Iran",
    ),
    ("d,n,m\n2020-03-01,1,7\n2020-03-02,2,8\n", {"region": 7, "column": "n"}, "Unknown region"),
    ("year,doy,n\n2020,365,5\n2021,1,3\n", {"date_column": "doy"}, "begins again"),
    ("season,week,n\n2020,52,5\n2020,1,7\n2020,2,3\n", {}, "row 3, 'week' begins again"),
    (CLEAN, {"column": "case"}, "Did you mean 'cases'"),
    (AGES, {"region": "70+"}, "Unknown region"),
    (CLEAN, {"start": "2021-01-01"}, "runs from 2020-03-02 to 2020-03-16"),
    (CLEAN, {"start": "01/02/2020"}, "start = "),
    (CLEAN, {"end": 5}, "must be a date"),
    (CLEAN, {"new": True}, "running total"),
    (CLEAN, {"active": True}, "recovered"),
    (CLEAN, {"active": "yes"}, "active = "),
    (CLEAN, {"where": "a=b"}, "where = "),
    (CLEAN, {"falls": "clip"}, "Unknown falls"),
    (CLEAN, {"encoding": "hex"}, "encoding = "),
    ("", {}, "no table"),
    ("date,n\n", {}, "no table"),
    ("{}", {}, "no rows"),
    ('{"a": [1, ', {}, "not valid JSON"),
    ("<!DOCTYPE html>", {}, "web page"),
]


@pytest.mark.parametrize("content, options, message", REFUSED, ids=[case[2] for case in REFUSED])
def test_doubt_is_refused_with_its_cure(read, content, options, message):
    with pytest.raises(EpisweepError, match=message):
        read(content, **options)


def test_the_named_option_settles_the_doubt(read):
    assert read(AMBIGUOUS, date_order="dmy").index[-1] == pd.Timestamp("2020-02-03")
    assert read(AMBIGUOUS, date_order="mdy").index[-1] == pd.Timestamp("2020-03-02")
    assert read("date;n\n2020-03-01;1.234\n", decimal=",").iloc[0] == 1234


@pytest.mark.parametrize(
    "more, note",
    [("unknown,5", "without a date"), ("2020-03-23,<5", "withheld"), ("2020-03-16,1100", "repeat")],
)
def test_what_is_left_out_is_told(read, more, note):
    with pytest.warns(EpisweepWarning, match=note):
        assert by_day(read(CLEAN + more)) == TRUTH


@pytest.mark.parametrize(
    "content, options, note",
    [
        ("d,r,n\n2020-03-01,a_b,1\n2020-03-02,A B,2\n", {"region": "A B"}, "not those of 'a_b'"),
        ("r,2020-03-01,2020-03-0x,2020-03-03\nA,1,2,3\n", {}, "2020-03-0x"),
        (daily(*range(1, 25), 0), {}, "falls on 2020-03-25.*cumulative=True"),
        ("d,r,n\n2020-03-01,Київ,1\n".encode("cp1251"), {}, "not seem to be Windows-1252"),
        ("d,r,n\n2020-03-01,Wrocław,1\n".encode("cp1250"), {}, "reads 'c³a'"),
        ("d,r,n\n2020-03-01,A.,1\n2020-03-01,A,2\n", {"region": "A"}, "not those of 'A.'"),
        ("day,n,\n0,1,5\n1,2,\n", {"column": "n"}, "after its last header"),
    ],
)
def test_a_likely_slip_in_the_file_is_told(read, content, options, note):
    with pytest.warns(EpisweepWarning, match=note):
        read(content, **options)


@pytest.mark.parametrize(
    "policy, expected",
    [("keep", [10, 15, 14, 20]), ("drop", [10, 15, 20]), ("lower", [10, 14, 14, 20])],
)
def test_a_fall_is_named_and_its_policy_recorded(read, policy, expected):
    with pytest.warns(EpisweepWarning, match="falls on 2020-03-03"):
        cases = read(daily(10, 15, 14, 20), falls=policy)
    assert list(cases) == expected
    assert cases.attrs["falls"] == [{"date": "2020-03-03", "by": 1}]
    assert cases.attrs["falls_policy"] == policy
    with pytest.raises(EpisweepError, match="2020-03-03"):
        read(daily(10, 15, 14, 20), falls="refuse")


def test_shuffled_rows_with_a_blank_and_a_missing_day(read):
    cases = read("date,n\n2020-03-09,9\n2020-03-05,2\n2020-03-07,\n2020-03-06,0\n2020-03-10,3\n")
    assert list(zip(cases.index.day, cases, strict=True)) == [(5, 2), (6, 0), (9, 9), (10, 3)]
    assert cases.attrs["gaps"] == [{"after": "2020-03-06", "days": 3}]
    assert cases.attrs["blanks"] == 1


def test_new_and_active_cases(read):
    assert list(read(daily(10, 15, 17, 30), new=True, start="2020-03-03")) == [2, 13]
    with pytest.warns(EpisweepWarning, match="after a gap.*2020-03-04"):
        assert list(read(daily(1, 2, "", 9, 10), new=True)) == [1, 7, 1]
    totals = "day,Confirmed,Recovered,Deaths\n0,5,0,0\n1,9,2,1\n2,10,,1\n3,12,8,2\n"
    assert read(totals, active=True).to_dict() == {0: 5, 1: 6, 3: 2}
    rows = "day,status,n\n0,ill,9\n0,well,1\n1,ill,2\n1,well,4\n"
    assert list(read(rows, active=["ill", "well"], cumulative=False)) == [8, 6]
    with pytest.raises(EpisweepError, match="running totals"):
        read(rows, active=["ill", "well"])


def test_the_kind_survives_slicing_but_not_arithmetic(read):
    rising = read(daily(1, 2, 4, 9, name="new_cases"))
    assert as_cases(rising.iloc[:3]).attrs["kind"] == "not cumulative"
    assert as_cases(rising.cumsum()).attrs["kind"] == "cumulative"
    assert as_cases(read(daily(1, 3, 9, 11, 12)).diff()).attrs["kind"] == "not cumulative"


def test_a_users_own_values_are_cleaned_alike():
    assert as_cases([3, None, 5]).to_dict() == {0: 3, 2: 5}
    assert by_day(as_cases(pd.Series(COUNTS[::-1], DATES[::-1]))) == TRUTH
    for bad, message in [
        ([], "hold no number"),
        ([1, np.inf], "infinite on 1"),
        (["a"], "one series of numbers.*'a'"),
        (np.ones((2, 2)), "one series of numbers"),
        ("file.csv", "not a str.*read_cases"),
        (3, "one series of numbers"),
        (pd.Series([1, 2], [0, 0]), "several values for 0"),
        (pd.Series([1], ["01/02/2020"]), "indexed by dates.*'01/02/2020'"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            as_cases(bad)


PIECES = [*',;\t\n" {}[]:-.', "date", "n", "2020-03-01", "3/4/20", "2020-W53", "1", "1,234", "NA"]


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    st.sampled_from(list(SHAPES.values())),
    st.integers(0, 90),
    st.lists(st.sampled_from(PIECES), max_size=4),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, shape, at, pieces):
    content, options = shape
    text = json.dumps(content) if not isinstance(content, str | bytes) else content
    raw = text.encode() if isinstance(text, str) else text
    try:
        with warnings.catch_warnings(action="ignore", category=EpisweepWarning):
            cases = read(raw[:at] + "".join(pieces).encode() + raw[at + 1 :], **options)
    except EpisweepError:
        return
    assert cases.index.is_monotonic_increasing
    assert np.isfinite(cases).all()


@pytest.mark.parametrize("header", ["évszám,hét,eset", "yıl,hafta,vaka", "年份,周次,病例"])
@pytest.mark.parametrize("choose", [False, True])
def test_a_year_and_its_weeks_in_any_language(read, header, choose):
    text = f"{header}\n2019,51,3\n2019,52,9\n2020,1,4\n2020,2,2\n"
    with pytest.warns(EpisweepWarning, match="ISO weeks"):
        cases = read(text, date_column=header.split(",")[1] if choose else None)
    assert by_day(cases) == {"2019-12-16": 3, "2019-12-23": 9, "2019-12-30": 4, "2020-01-06": 2}


def test_a_year_and_its_months(read):
    cases = read("rok,miesiąc,n\n2019,11,3\n2019,12,9\n2020,1,4\n", date_column="miesiąc")
    assert by_day(cases) == {"2019-11-01": 3, "2019-12-01": 9, "2020-01-01": 4}


@pytest.mark.parametrize("stray", ["St Kitts", "St. Kitts*", "St-Kitts,", '"""St. Kitts"""'])
def test_a_label_with_stray_punctuation_loses_no_row(read, stray):
    text = table("d;r;n", "{d};St. Kitts;{n}", "{d};Nevis;1").replace("09;St. Kitts", f"09;{stray}")
    with pytest.warns(EpisweepWarning, match="are read as those of"):
        assert by_day(read(text, region="St. Kitts")) == TRUTH


def test_marks_that_mean_something_keep_labels_apart(read):
    text = table("d;age;n", "{d};5;{n}", "{d};<5;1", "{d};5+;2", "{d};.5;3")
    assert by_day(read(text, where={"age": "5"}, column="n")) == TRUTH


def test_a_strict_workbook(read):
    book = openpyxl.Workbook(iso_dates=True)
    for row in (["day", "n"], *zip(map(datetime.date.fromisoformat, DATES), COUNTS, strict=True)):
        book.active.append(row)
    book.save(usual := io.BytesIO())
    names = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(strict := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(names, rb"purl.oclc.org/ooxml/\1", old.read(name)))
    assert by_day(read(strict.getvalue())) == TRUTH


def test_omitted_days_as_zeros(read):
    def filled(text, **options):
        return read(text, missing="zero", **options).to_dict()

    assert filled("day,new\n1,4\n4,2\n5,\n6,1\n") == {1: 4, 2: 0, 3: 0, 4: 2, 6: 1}
    assert filled("day,total\n1,4\n3,6\n4,9\n") == {1: 4, 2: 4, 3: 6, 4: 9}
    assert filled("day,total\n1,4\n3,6\n4,9\n", new=True) == {2: 0, 3: 2, 4: 3}
    weekly = read(CLEAN + "2020-03-30,5\n", missing="zero")
    assert by_day(weekly) == TRUTH | {"2020-03-23": 0, "2020-03-30": 5}
    assert len(read("month,n\n2020-01-31,5\n2020-02-29,2\n2020-04-30,4\n", missing="zero")) == 4
    regions = "day,state,new\n1,A,1\n2,B,7\n4,B,3\n5,A,1\n"
    assert filled(regions, region="B", start=0, end=9) == {1: 0, 2: 7, 3: 0, 4: 3, 5: 0}
    with pytest.warns(EpisweepWarning, match="read as new cases"):
        assert filled("day,cases\n1,1\n3,2\n4,4\n") == {1: 1, 2: 0, 3: 2, 4: 4}
    with pytest.warns(EpisweepWarning, match="Check the dates"):
        filled("date,new\n2002-03-01,1\n2020-03-02,4\n2020-03-03,2\n")
