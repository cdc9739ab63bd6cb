"""No sum counts anything twice, and no message leads to one that does."""

import warnings

import numpy as np
import pytest

from episweep.errors import EpisweepError, EpisweepWarning
from tests.analysis.readers.test_cases import TRUTH, by_day, table

pytestmark = pytest.mark.filterwarnings("error::episweep.errors.EpisweepWarning")

AREAS = ["{d},North,800", "{d},South,{n}"]
REST = [70, 434, 300]


def areas(*more):
    return table("date,area,n", *AREAS, *more, counts=REST)


@pytest.mark.parametrize(
    "text, message",
    [
        (table("d,age,n", "{d},0,9", "{d},19,4", "{d},29,5"), "'0' in 'age' is the total"),
        (table("d,age,n", "{d},,9", "{d},a,4", "{d},b,5"), "'' in 'age' is the total"),
        (areas("{d},Subtotal West,3", "{d},Wyke,3"), "'Subtotal West' .* total"),
        (table("d,what,n", "{d},Confirmed,{n}", "{d},Deaths,2"), "'Confirmed' .* total"),
        (areas("{d},Nationwide,1500"), "'Nationwide' .* total"),
        (
            table("d,by,n", "{d},male,5", "{d},female,4", "{d},0-49,6", "{d},50+,3"),
            "everyone twice",
        ),
        (areas("{d},south.,{n}"), "'South', 'south.' in 'area' have the same count"),
        (areas() + "2020-03-09,South,12\n", "'South' is listed twice for 2020-03-09, in rows 5, 8"),
    ],
    ids=range(8),
)
def test_a_part_within_another_is_refused(read, text, message):
    with pytest.raises(EpisweepError, match=message):
        read(text, column="n", sum_over="*")


@pytest.mark.parametrize("over", ["*", "area"])
@pytest.mark.parametrize(
    "text",
    [
        areas(AREAS[1]),
        areas() + "2020-03-02,North,800\n",
        "area,2020-03-02,2020-03-09,2020-03-16\nN,800,800,800\nS,70,434,300\nS,70,434,300\n",
    ],
    ids=range(3),
)
def test_an_area_that_is_listed_twice_counts_once(read, text, over):
    with pytest.warns(EpisweepWarning, match="count once"):
        assert by_day(read(text, sum_over=over)) == TRUTH


def test_an_area_under_two_names_is_pointed_out(read):
    with pytest.warns(EpisweepWarning, match="'South', 'Süd' .* same counts on every day"):
        read(areas("{d},Süd,{n}"), sum_over="*")


def test_equal_rows_of_cases_are_further_cases(read):
    text = "d,sex,n\n" + "2020-03-01,f,1\n2020-03-01,m,1\n2020-03-02,f,1\n2020-03-02,m,1\n"
    assert list(read(text + "2020-03-02,m,1\n", sum_over="*")) == [2, 3]


REPORTS = {
    "newest first": "t,n\n2020-03-03 8:00 AM,40\n2020-03-02 1:00 PM,26\n2020-03-02 9:00 AM,20\n"
    "2020-03-01 9:00 AM,10\n",
    "clock apart": "d,at,n\n2020-03-01,9:00,10\n2020-03-02,21:00,26\n2020-03-02,9:00,20\n"
    "2020-03-03,9:00,40\n",
    "no clock": "d,n\n2020-03-01,10\n2020-03-02,20\n2020-03-02,26\n2020-03-03,40\n",
    "remarks": "d,source,total\n2020-03-01,a,10\n2020-03-02,b,12\n2020-03-02,c,26\n"
    "2020-03-03,e,40\n",
}


@pytest.mark.parametrize("options", [{}, {"sum_over": "*"}], ids=str)
@pytest.mark.parametrize("form", REPORTS)
def test_the_last_running_total_of_a_day_counts(read, form, options):
    with pytest.warns(EpisweepWarning, match="the last of each is kept"):
        assert list(read(REPORTS[form], **options)) == [10, 26, 40]


def test_each_part_has_its_own_last_total(read):
    text = "t,area,n\n" + "".join(
        f"2020-03-0{day} {hour}:00,{area},{n * size}\n"
        for day, hour, n in ((1, 9, 1), (2, 9, 2), (2, 18, 3), (3, 9, 5))
        for area, size in (("A", 1), ("B", 10))
    )
    for over in ("*", "area"):
        with pytest.warns(EpisweepWarning, match="the last of each is kept"):
            assert list(read(text, sum_over=over)) == [11, 33, 55]


def test_doubtful_totals_get_no_advice_to_add_them(read):
    text = "d,n\n2020-03-01,1\n2020-03-02,2\n2020-03-02,3\n2020-03-03,9\n"
    with pytest.raises(EpisweepError, match="cumulative=True") as refusal:
        read(text)
    assert "sum_over" not in str(refusal.value)
    with pytest.warns(EpisweepWarning, match="the last of each"):
        assert list(read(text, cumulative=True)) == [1, 3, 9]
    assert list(read(text, cumulative=False, sum_over="*")) == [1, 5, 9]
    with pytest.raises(EpisweepError, match="several series") as refusal:
        read(areas("{d},Total,1300"))
    assert "sum_over" not in str(refusal.value)


@pytest.mark.parametrize("over", ["*", "bulletin"])
@pytest.mark.parametrize("times", [("morning", "evening"), ("09:00", "18:00")])
def test_bulletins_are_not_parts(read, times, over):
    text = "d,bulletin,total\n2020-03-01,{0},10\n2020-03-01,{1},14\n2020-03-02,{0},20\n"
    with pytest.warns(EpisweepWarning, match="the last of each"):
        assert list(read((text + "2020-03-02,{1},26").format(*times), sum_over=over)) == [14, 26]


def test_active_cases_of_two_moments_are_not_added(read):
    with pytest.warns(EpisweepWarning, match="the last of each"):
        cases = read("t,active\n2020-03-01 9:00,20\n2020-03-01 18:00,16\n2020-03-02 9:00,12\n")
    assert list(cases) == [16, 12]


def test_sparse_parts(read):
    totals = "day,area,total\n1,A,100\n1,B,10\n2,A,120\n3,A,130\n3,B,12\n"
    assert list(read(totals, sum_over="area", missing="zero")) == [110, 130, 142]
    new = "day,area,n\n1,A,2\n1,B,1\n1,C,1\n2,A,1\n2,B,0\n2,C,1\n"
    with pytest.warns(EpisweepWarning, match="outweighs"):
        assert list(read(new, sum_over="area")) == [4, 2]


@pytest.mark.parametrize("parts", [3, 12, 52])
def test_numbered_districts_are_no_weeks(read, parts):
    rows = "".join(f"{y},{k + 1},{10 + k % 2}\n" for y in (2020, 2021) for k in range(parts))
    assert list(read("year,ward,n\n" + rows, sum_over="ward")) == [10 * parts + parts // 2] * 2


def panel(header, courses):
    """A row for each day of each course, under its labels."""
    rows = (
        f"2021-03-{day + 1:02},{labels},{count}"
        for labels, counts in courses.items()
        for day, count in enumerate(counts)
    )
    return "\n".join([f"date,{header},new", *rows])


def towns(seed, count=5):
    rng = np.random.default_rng(seed)
    return {f"town {k}": rng.poisson(rng.uniform(20, 60), 14) for k in range(count)}


@pytest.mark.parametrize("seed", range(10))
def test_a_country_or_a_province_among_its_towns_never_counts_unseen(read, seed):
    parts = towns(seed)
    whole = sum(parts.values())
    with warnings.catch_warnings(action="error"):
        assert read(panel("area", parts), sum_over="area").tolist() == whole.tolist()
    revised = whole + 30 * np.isin(range(14), (seed, 13))
    with pytest.raises(EpisweepError, match="'Elbonia' in 'area' is the total"):
        read(panel("area", parts | {"Elbonia": revised}), sum_over="area")
    with pytest.warns(EpisweepWarning, match="'Elbonia' keeps step"):
        read(panel("area", parts | {"Elbonia": (0.95 * whole).round()}), sum_over="*")
    with pytest.raises(EpisweepError, match=r"'West' in 'area' is the total of 'town [13]', 'town"):
        read(panel("area", parts | {"West": parts["town 1"] + parts["town 3"]}), sum_over="area")


@pytest.mark.parametrize("column", ["areaType", "code"])
def test_an_area_under_two_tiers_or_codes_counts_once(read, column):
    parts = towns(1)
    listed = {f"{name},E{k * (column == 'code')}": n for k, (name, n) in enumerate(parts.items())}
    text = panel(f"name,{column}", listed | {"Town 2,U9": parts["town 2"]})
    with pytest.warns(EpisweepWarning, match="count once: 'Town 2'"):
        assert read(text, sum_over="*").tolist() == sum(parts.values()).tolist()


def test_equal_counts_of_two_sexes_both_count_and_a_sum_over_tiers_is_doubted(read):
    parts = towns(2, 3)
    both = {f"{name},{sex}": counts for name, counts in parts.items() for sex in "fm"}
    with pytest.warns(EpisweepWarning, match="the same counts"):
        assert read(panel("name,sex", both), sum_over="*").sum() == 2 * sum(parts.values()).sum()
    tiers = {f"{name},{'upper' if '0' in name else 'lower'}": n for name, n in parts.items()}
    with pytest.warns(EpisweepWarning, match="lie within those of another"):
        read(panel("name,tier", tiers), sum_over="*")
