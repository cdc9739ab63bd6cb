import pytest

from episweep import EpisweepError
from episweep.analysis.readers.matrices import read_matrix


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4",
        "1.5 2\n3   4\n\n",
        "Contacts in 2020\n\n;Young;OLD\nyoung;1,5;2\nold;3;4\n;;\n",
        "old\tyoung\n4\t3\n2\t1.5",
        "old,4,3\nyoung,2,1.5",
        "group,population,old,young\r\nold,400,4,3\r\nyoung,600,2,1.5",
        '"young","old"\n"young",1.5,2\n"old",3,4',
        "# made by hand\nyoung,1.5,2\nold,3,4\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_matrix_reads_as_people_save_it(tmp_path, text, encoding):
    (file := tmp_path / "m.csv").write_bytes(text.encode(encoding))
    assert read_matrix(file, ["young", "old"]).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6", "it is 2 × 3"),
        (",a,b\na,1,2\nb,3,4", "rows are called a, b"),
        ("1,2\n3,NA", "the cell 'NA' is not"),
        ("", "no row has 2 numbers"),
    ],
)
def test_another_matrix_is_refused(tmp_path, text, message):
    (file := tmp_path / "m.csv").write_text(text)
    with pytest.raises(EpisweepError, match=message):
        read_matrix(file, ["young", "old"])
