import pandas as pd
import pytest

from tests.shared_data import DATA, needs_data


@pytest.fixture
def file(tmp_path):
    counts = enumerate([10, 15, 14, 20], 1)
    rows = [f"0{day}/03/2020,{place},{n}" for day, n in counts for place in ("=A1", "[b]B")]
    (tmp_path / "in.csv").write_text("\n".join(["date,place,@n", *rows]))
    return str(tmp_path / "in.csv")


def test_doubts_name_their_options_until_the_file_is_understood(cli, file):
    assert "--date-order dmy" in cli("cases", file).err
    assert "'=A1', '[b]B'" in cli("cases", file, "--date-order=dmy").err
    ran = cli("cases", file, "--date-order=dmy", "--where", "place=[b]B")
    for fact in (
        "date (day first)",
        "place = [b]B",
        "cumulative",
        "2020-03-03 by 1 (policy: keep)",
    ):
        assert fact in ran.out
    assert "falls on 2020-03-03" in ran.err


def test_exported_labels_stay_text(cli, file, tmp_path):
    arguments = ["cases", file, "--date-order=dmy", "--region==A1", "--new", "--export"]
    cli(*arguments, str(tmp_path / "out.csv"))
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[:3] == ["date,'@n,place", "2020-03-02,5.0,'=A1", "2020-03-03,-1.0,'=A1"]
    assert "--force" in cli(*arguments, file).err
    cli(*arguments, str(tmp_path / "out.parquet"))
    assert list(pd.read_parquet(tmp_path / "out.parquet")["@n"]) == [5, -1, 6]


@needs_data
def test_indias_waves(cli):
    india = [
        "cases",
        str(DATA / "india_states.csv"),
        "--region=India",
        "--end=2021-11-20",
        "--json",
    ]
    (merged,) = cli(*india, "--active").json["waves"]
    assert (merged["trough"], round(merged["trough_share"], 3)) == ("2021-02-11", 0.135)
    two = cli(*india, "--active-from", "Confirmed", "Recovered", "Deceased", "--share=0.15").json
    assert [wave["peak"] for wave in two["waves"]] == ["2020-09-17", "2021-05-09"]
