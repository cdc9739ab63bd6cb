"""Tables of years by months, the hubs' observed data, and per cents."""

import calendar

import pytest

from episweep import EpisweepError, EpisweepWarning

pytestmark = pytest.mark.filterwarnings("error::episweep.EpisweepWarning")

COUNTS = [[30 + (7 * month + 11 * year) % 23 for month in range(12)] for year in range(2)]
MONTHS = list(calendar.month_name[1:])


def lines(*rows):
    return "\n".join(";".join(map(str, row)) for row in rows)


ACROSS = lines(["Jahr", *MONTHS, "Total"], *([2019 + k, *n, sum(n)] for k, n in enumerate(COUNTS)))
DOWN = lines(["", 2019, 2020], *zip(MONTHS, *COUNTS, strict=True), ["Total", 1, 1])
NUMBERED = lines(["month", 2019, 2020], *zip(range(1, 13), *COUNTS, strict=True))


@pytest.mark.parametrize("text", [ACROSS, ACROSS + "\n;;\n" * 3, DOWN, NUMBERED], ids=range(4))
def test_years_by_months_are_one_series(read, text):
    cases = read(text)
    assert cases.tolist() == COUNTS[0] + COUNTS[1]
    assert (f"{cases.index[13]:%F}", cases.attrs["period"]) == ("2020-02-01", "month")


def test_weeks_by_years_are_one_series(read):
    cases = read(
        lines(["week", 2020, 2021], [1, 9, 6], [52, 4, 3], [53, 5, ""]), date_order="weeks"
    )
    assert cases.tolist() == [9, 4, 5, 6, 3]


def test_one_month_can_still_be_chosen_and_a_wrong_cell_names_its_row(read):
    assert read(ACROSS, column="March").tolist() == [COUNTS[0][2], COUNTS[1][2]]
    with pytest.raises(EpisweepError, match="Row 3: '4l' in 'January'"):
        read(ACROSS.replace(f"2020;{COUNTS[1][0]}", "2020;4l"))


PLACES = {"01": 1, "02": 2, "04": 4, "US": 7}
WEEKS = {"2024-11-02": 10, "2024-11-09": 30, "2024-11-16": 20}


def test_the_hubs_snapshots_give_the_latest_count(read):
    rows = [
        [as_of, "wk inc flu hosp", week, place, f"Name {size}", count * size - late, 0.25 * size]
        for as_of, late, known in (("2024-11-23", 0, 3), ("2024-11-16", 2, 2))
        for week, count in list(WEEKS.items())[:known]
        for place, size in PLACES.items()
    ]
    header = "as_of target target_end_date location location_name observation weekly_rate"
    text = lines(header.split(), *rows)
    assert read(text, region="US").tolist() == [70, 210, 140]
    assert read(text, region="02", column="wk inc flu hosp").tolist() == [20, 60, 40]
    assert read(text, region="02", where={"as_of": "2024-11-16"}).tolist() == [18, 58]
    with pytest.raises(EpisweepError, match="'US' in 'location' is the total"):
        read(text, sum_over="location")
    with pytest.raises(EpisweepError, match=r"several series: 'location' has '01'"):
        read(text)


def test_the_hubs_other_layouts(read):
    rows = [
        [week, place, count * size]
        for week, count in WEEKS.items()
        for place, size in PLACES.items()
    ]
    plain = lines(["date", "location", "value", "weekly_rate"], *([*row, 0.5] for row in rows))
    assert read(plain, region="04").tolist() == [40, 120, 80]
    oracle = [[*row, horizon, "quantile"] for row in rows for horizon in (0, 1)]
    header = ["target_end_date", "location", "oracle_value", "horizon", "output_type"]
    assert read(lines(header, *oracle, ["2024-11-02", "04", 1, 0, "pmf"]), region="04").sum() == 240


def test_per_cents_are_read_as_written_if_there_is_no_count(read):
    with pytest.warns(EpisweepWarning, match="12,5 % as 12,5"):
        assert read("date;share\n2020-03-01;40 %\n2020-03-02;12,5 %").tolist() == [40, 12.5]
    assert read("date,positive,n\n2020-03-01,4%,8\n2020-03-02,5%,3").tolist() == [8, 3]
    with pytest.raises(EpisweepError, match="Only some numbers in 'share' have a per cent sign"):
        read("date,share\n2020-03-01,40%\n2020-03-02,0.5")
