"""The results of earlier releases have answers too."""

import pytest
import xarray as xr

import episweep
from episweep.analysis.answers import answer_of_fit, answer_of_forecast
from tests.analysis.answers.results import answer
from tests.released.conftest import FORMATS, unpacked

pytestmark = pytest.mark.system


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_stored_cubes_and_fits_have_answers(folder, tmp_path):
    results = unpacked(folder, tmp_path)
    found = [answer(episweep.open_cube(path)) for path in results.glob("*.zarr")]
    found += [answer_of_fit(episweep.open_fit(path)) for path in results.glob("*.fit.nc")]
    assert len(found) > 1 and all(each.trust and "nan" not in each.text for each in found)
    assert not any(each.text.startswith("Nothing") for each in found)


def test_a_stored_forecast_has_an_answer():
    [path] = FORMATS[0].with_name("calculations").glob("*.forecast.nc")
    assert "95% prediction interval" in answer_of_forecast(xr.load_dataset(path)).text
