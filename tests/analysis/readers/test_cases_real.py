"""Ten files as agencies published them. Their licences keep them out of the repository."""

import json

import numpy as np
import pytest

from episweep.analysis.growth.waves import waves
from episweep.analysis.readers.cases import read_cases
from episweep.errors import EpisweepError, EpisweepWarning
from tests.shared_data import DATA, needs_data

pytestmark = [needs_data, pytest.mark.filterwarnings("ignore::episweep.errors.EpisweepWarning")]


@pytest.mark.parametrize("index", range(10))
def test_a_published_file_reads_as_expected(index):
    files = json.loads((DATA / "expected.json").read_text())["files"]
    assert len(files) == 10
    file, expected = list(files.items())[index]
    cases = read_cases(DATA / file, **expected.pop("selection"))
    cumulative = expected.pop("kind") == "cumulative"
    days, steps = cases.index.strftime("%Y-%m-%d"), cases.index.diff().days[1:]
    found = {
        "n_points": len(cases),
        "first_date": days[0],
        "last_date": days[-1],
        "first_value": cases.iloc[0],
        "last_value": cases.iloc[-1],
        "max_value": cases.max(),
        "max_date": days[cases.argmax()],
        "negative_increments": (np.diff(cases) < 0).sum(),
        "negative_values": len(cases.attrs["negative"]),
        "blank_values_dropped": cases.attrs["blanks"],
        "repeated_dates": days.duplicated().sum(),
        "largest_step_days": steps.max(),
        "steps_longer_than_1_day": (steps > 1).sum(),
        "sum": cases.sum(),
    }
    assert {key: found[key] for key in expected} == expected
    assert cases.attrs["kind"] == ("cumulative" if cumulative else "not cumulative")
    assert len(cases.attrs["falls"]) == cumulative * expected["negative_increments"]
    json.dumps(cases.attrs, allow_nan=False)


def test_indias_waves():
    active = read_cases(DATA / "india_states.csv", region="India", active=True, end="2021-11-20")
    with pytest.warns(EpisweepWarning, match=r"trough on 2021-02-11 is at 13\.5%"):
        literal = waves(active, min_height=0, min_rise=0)
    assert len(literal) == 3
    assert literal.loc[1, "height"] == 3
    assert list(waves(active, share=0.15)["peak"].astype(str)) == ["2020-09-17", "2021-05-09"]


def test_a_country_of_provinces_is_summed_only_when_asked():
    file = DATA / "jhu_confirmed_global.csv"
    with pytest.raises(EpisweepError, match=r"Anhui.*sum_over"):
        read_cases(file, region="China")
    assert read_cases(file, region="China", sum_over="Province/State").iloc[0] == 548
    with pytest.warns(EpisweepWarning, match="France that has no Province/State"):
        assert len(read_cases(file, region="France").attrs["falls"]) == 7
