"""What follows from an analysis's declaration."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.indexing import chunks
from episweep.analysis.indexing.selection import thinned
from episweep.analysis.interface.analysis import PointAnalysis, Quantity
from episweep.analysis.interface.estimates import jackknife_error, t_margin
from episweep.analysis.overview import PointResults, all_estimates
from tests.sweeps.small import fill, small

LOCKDOWN = {"lockdown": {"parameter": "transmission", "factor": 0.1, "start": 5}}


class Extremes(PointAnalysis):
    """Of a whole block at once."""

    name, title, reads = "extremes", "Extremes", ("x",)
    quantities = {"x": Quantity("the median", unit="m")}

    def estimate(self, block):
        x = block["x"].transpose()
        return {"x": x.median("replica"), "x_low": x.min("replica"), "x_high": x.max("replica")}


@settings(max_examples=25)
@given(st.lists(st.integers(1, 4), max_size=3), st.integers(1, 600))
def test_any_cut_into_blocks_gives_the_same_result(shape, budget):
    axes, select = ["a", "b", "c"][: len(shape)], chunks.chunk_selections
    values = np.random.default_rng(0).random((*shape, 3))
    cube = xr.Dataset({"x": ([*axes, "replica"], values)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "chunk_selections", lambda cube: select(cube, budget))
        found = Extremes(cube).compute()
    assert found["x"].dims == tuple(axes) and found["x_low"].attrs["unit"] == "m"
    assert (found["x"] == np.median(values, -1)).all() and (found["x_low"] == values.min(-1)).all()


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=30))
def test_the_jackknife_of_a_mean_is_its_standard_error(values):
    left_out = np.array([np.delete(values, k).mean() for k in range(len(values))])
    expected = np.std(values, ddof=1) / len(values) ** 0.5
    assert jackknife_error(left_out) == pytest.approx(expected, abs=1e-9)
    assert t_margin(2, 9) == pytest.approx(2 * 2.262157)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
def test_the_export_has_every_estimate_at_every_point(cli, suffix):
    sweep = {"model": "chain-binomial", "seed": 1, "replicas": 12, "t_max": 40, "window": [5, 20]}
    sweep |= {"parameters": {"transmission": [0.02, 0.05], "N": 500}, "changes": LOCKDOWN}
    fill(sweep | {"scenarios": {"=none": [], "closed": ["lockdown"]}}, "a.zarr")
    assert cli("export", "a.zarr", f"a{suffix}", "--estimates").code == 0
    if suffix == ".nc":
        table = xr.load_dataset("a.nc").to_dataframe().reset_index()
    else:
        table = (pd.read_csv if suffix == ".csv" else pd.read_parquet)(f"a{suffix}")
    cube = episweep.open_cube("a.zarr")
    results = [episweep.summary(cube), episweep.exponents(cube, (5, 20), local=False)]
    results.append(episweep.compare(cube)[["averted", "averted_low", "averted_high"]])
    for expected in (result.to_dataframe().reset_index() for result in results):
        numbers = expected.select_dtypes("number")
        pd.testing.assert_frame_equal(table[list(numbers)], numbers, check_dtype=False)
    assert table["major_low"].max() > 0 and table["averted"].max() > 0
    assert (
        table["exponents_reason"].fillna("").tolist()
        == results[1]["reason"].values.ravel().tolist()
    )
    assert ("'=none" if suffix == ".csv" else "=none") in table["scenario"].tolist()


def test_the_export_of_estimates_has_a_name_of_its_own_and_refuses_a_second_form(cli):
    fill(small(parameters={"T": 0.3, "L": 20}), "a.zarr")
    assert cli("export", "a.zarr", "--estimates").out.strip() == "a-estimates.csv"
    assert len(pd.read_csv("a-estimates.csv")) == 1
    assert "--force" in cli("export", "a.zarr", "--estimates").err
    both = cli("export", "a.zarr", "--estimates", "--summaries")
    assert both.code == 2 and "Give one" in both.err


def test_a_scans_threshold_stands_at_its_points_and_a_rate_mu_keeps_its_values():
    cube = episweep.simulate("branching", initial=[1, 2], R0=[0.5, 2], replicas=100, seed=1)
    definition = '{"threshold": {}, "parameters": {"R0": {"low": 0.5, "high": 2}}}'
    found = all_estimates(cube.rename(initial="mu").assign_attrs(definition=definition))
    assert found["threshold"].dims == ("mu_parameter", "R0") and (found["threshold"] == 1.25).all()
    assert found["mu_parameter"].values.tolist() == [1, 2]


@cache
def summarised():
    rates = {"gamma": [0.1, 0.2, 0.3], "transmission": [0.02, 0.03, 0.04, 0.05]}
    found = PointResults(episweep.simulate("chain-binomial", replicas=4, t_max=9, seed=1, **rates))
    found[Summary]
    return found


@settings(max_examples=5)
@given(st.integers(1, 12))
def test_a_sample_takes_over_the_estimates_of_its_own_points(most):
    some = summarised().sampled(partial(thinned, most=most))
    xr.testing.assert_identical(some.computed[Summary], Summary(some.cube).compute())
