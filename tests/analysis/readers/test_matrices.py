import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.readers.matrices import labelled_matrix, read_matrix

pytestmark = pytest.mark.filterwarnings("error::episweep.EpisweepWarning")

GROUPS = ["young", "old"]


@pytest.fixture
def matrix(tmp_path):
    def read(text, groups=GROUPS, encoding="utf-8"):
        (file := tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return read_matrix(file, groups).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4",
        "1.5, 2\n3, 4",
        "1.5 2\n3   4\n\n",
        "Contacts a day\n  1,5 2\n  3 4",
        "Contacts in 2020\n\n;Young;OLD\nyoung;1,5;2\nold;3;4\n;;\n",
        "old\tyoung\n4\t3\n2\t1.5",
        "old,4,3\nyoung,2,1.5",
        ",young,old\nold,3,4\nyoung,1.5,2",
        "group,population,old,young\r\nold,400,4,3\r\nyoung,600,2,1.5",
        ",young,old,Total\nyoung,1.5,2,3.5\nold,3,4,7\nTotal,4.5,6,10.5",
        '"young","old"\n"young",1.5,2\n"old",3,4',
        '"","V1","V2"\n"1",1.5,2\n"2",3,4',
        ",0,1\n0,1.5,2\n1,3,4",
        "# made by hand\nyoung,1.5,2\nold,3,4\n",
        "# old young\n4.000e+00 3.000e+00\n2.000e+00 1.500e+00",
        "1.500,2.000\n3.000,4.000",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_matrix_reads_as_people_save_it(matrix, text, encoding):
    assert matrix(text, encoding=encoding) == [[1.5, 2], [3, 4]]


def test_ages_are_found_as_r_and_spreadsheets_spell_them(matrix):
    assert matrix("X65.,X0.4\n4,3\n2,0.4", ["0-4", "65+"]) == [[0.4, 2], [3, 4]]
    assert matrix("65+,4,3\n0–4,2,1", ["0-4", "65+"]) == [[1, 2], [3, 4]]
    assert matrix("age,60,0\n60,4,3\n0,2,1", ["0", "60"]) == [[1, 2], [3, 4]]
    assert matrix("2,1\n3,4", ["1", "2"]) == [[2, 1], [3, 4]]


def test_thousands_are_told_from_decimals(matrix):
    assert matrix("1.200;30,5\n2 500;4") == [[1200, 30.5], [2500, 4]]
    assert matrix("1,200\t30.5\n250\t4") == [[1200, 30.5], [250, 4]]
    assert matrix("1.200,250\n3,4") == [[1.2, 250], [3, 4]]
    with pytest.warns(EpisweepWarning, match="1,200 is read with a decimal comma"):
        assert matrix("1,200;2\n3;4") == [[1.2, 2], [3, 4]]


def test_a_header_of_other_names_follows_the_rows_with_a_note(matrix):
    with pytest.warns(EpisweepWarning, match="names no group"):
        assert matrix(",to elders,to children\nold,4,3\nyoung,2,1") == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6", "it is 2 × 3"),
        (",a,b\na,1,2\nb,3,4", "rows are called a, b"),
        ("seniors,children\n1,2\n3,4", "none of them is the group 'young'"),
        (",young,seniors\nyoung,1,2\nold,3,4", "none of them is the group 'old'"),
        ("young,old,young,old\n1,2,3,4\n5,6,7,8", "several columns for the group 'young'"),
        ("young,1,2\nold,3,4\nbabies,5,6", "it is 3 × 2"),
        ("1,2\n3,NA", "the cell 'NA' is not a number, in the row of 'old'"),
        ("old,-,-\nyoung,1,2", "in the row of 'old'"),
        ("1,2\n3,", "the cell '' is not a number"),
        ("", "no row has 2 numbers"),
    ],
)
def test_another_matrix_is_refused(matrix, text, message):
    with pytest.raises(EpisweepError, match=message):
        matrix(text)


@pytest.mark.parametrize("seed", range(5))
def test_any_order_in_any_form_gives_the_same_matrix(tmp_path, seed):
    rng, groups = np.random.default_rng(seed), ["0-4", "5-17", "adults", "65+"]
    values = rng.lognormal(0, 5, (4, 4))
    frame = pd.DataFrame(values, groups, groups).iloc[rng.permutation(4), rng.permutation(4)]
    (tmp_path / "m.gz").write_bytes(gzip.compress(frame.to_csv(sep=";", decimal=",").encode()))
    frame.to_excel(tmp_path / "m.xlsx", startrow=2)
    assert read_matrix(tmp_path / "m.xlsx", groups) == pytest.approx(values, rel=1e-14)
    for found in (
        read_matrix(tmp_path / "m.gz", groups),
        labelled_matrix(frame, groups),
        labelled_matrix(frame.reset_index(), groups),
        labelled_matrix(xr.DataArray(frame), groups),
        labelled_matrix(pd.DataFrame(values), groups),
    ):
        assert found.tolist() == values.tolist()


def test_labels_from_python_decide_the_order_of_contacts_and_values():
    backwards = GROUPS[::-1]
    model = {"method": "ode", "groups": GROUPS, "flows": {"meeting": "-> Y : k * mix(X)"}}
    model["contacts"] = pd.DataFrame([[4, 3], [2, 8]], backwards, backwards)
    model["initial"] = {"X": pd.Series([0, 1], backwards), "Y": 0}
    model["parameters"] = {"k": xr.DataArray([10, 1], {"group": backwards})}

    def met(model, **parameters):
        cube = episweep.simulate(model, t_max=1, **parameters)
        return cube["Y_by_group"].sel(time=1).values.ravel().round(6).tolist()

    assert met(model) == [8, 30]
    assert met(model, k=pd.Series([1, 10], backwards)) == [80, 3]
    with pytest.raises(EpisweepError, match=r"X does not suit the groups.*the group 'old'"):
        met(model | {"initial": {"X": pd.Series([0, 1], ["seniors", "young"]), "Y": 0}})
