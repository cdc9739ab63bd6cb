"""What fits find, and what they admit to not finding."""

import re

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import EpisweepError, Parameter
from episweep.analysis.calibration.losses import r_squared
from episweep.analysis.calibration.result import parameter_rows
from tests.sweeps.fits.local import SCHOOL, between, fit_here, posed, school

RATES = {"beta": between(0.1, 1), "gamma": between(0.02, 0.3)}
TRUTH = {"beta": 0.45, "gamma": 0.12}


def ode_curve(match, t_max=60):
    truth = episweep.simulate("sir-ode", **TRUTH, t_max=t_max).squeeze()
    values = np.diff(truth["C"], prepend=0) if match == "incidence" else truth[match].values
    return pd.Series(values, pd.date_range("2020-03-01", periods=t_max + 1))


def ode_fit(values, match="I", parameters=RATES, **keys):
    data = {"values": values, "match": match}
    return fit_here(
        {"model": "sir-ode", "trials": 20, "seed": 1, "data": data, "parameters": parameters} | keys
    )


def test_300_trials_recover_the_rates_from_data_with_missing_days():
    cases = ode_curve("I")
    found = ode_fit(cases.drop(cases.index[[3, 4, 17, 30, 31, 32, 50]]), trials=300)
    assert found.best == pytest.approx(TRUTH, rel=1e-4)
    searched = found.trials.isel(trial=found.trials["loss"].values.argmin())
    assert float(searched["beta"]) == pytest.approx(TRUTH["beta"], rel=0.05)  # before polishing


@pytest.mark.parametrize(
    ("match", "loss"),
    [("C", "squared"), ("incidence", "poisson"), ("I", "log"), ("incidence", "negative-binomial")],
)
def test_every_match_and_loss_recovers_the_rates(match, loss):
    found = ode_fit(ode_curve(match), match, loss=loss)
    assert found.best == pytest.approx(TRUTH, rel=1e-3)
    assert found.r2 > 0.9999


def test_weekly_incidence_is_matched_with_weekly_sums():
    weekly = ode_curve("C", t_max=70).iloc[::7]
    weekly = weekly.diff().fillna(weekly.iloc[0]).drop(weekly.index[4])
    assert ode_fit(weekly, "incidence").best == pytest.approx(TRUTH, rel=1e-3)


def test_shuffled_late_rows_with_a_blank_and_a_gap_are_matched_by_date(tmp_path):
    table = ode_curve("I").iloc[5:].rename("ill").rename_axis("date").reset_index()
    table.loc[20, "ill"] = np.nan
    table.drop(index=12).sample(frac=1, random_state=1).to_csv(tmp_path / "ill.csv", index=False)
    data = {"path": tmp_path / "ill.csv", "column": "ill", "match": "I"}
    found = ode_fit(None, data=data, align={"shift": -5})
    assert found.best == pytest.approx(TRUTH, rel=1e-4)
    assert found.curve.sizes["day"] == 54


@pytest.mark.parametrize("loss", ["squared", "log", "poisson", "negative-binomial"])
@pytest.mark.parametrize("match", ["I", "C", "incidence"])
def test_amplitude_time_scale_and_shift_are_found(match, loss):
    truth = {"amplitude": 250, "time_scale": 0.4, "shift": 23}
    keys = {"loss": loss, "align": dict.fromkeys(truth, "fit"), "t_max": 100}
    times, curve = np.arange(101.0), ode_curve("I" if match == "I" else "C", 100).to_numpy()
    days = np.arange(200)
    observed = 250 * np.interp((days - 23) * 0.4, times, curve) * (days >= 23)
    observed = np.diff(observed, prepend=0) if match == "incidence" else observed
    problem = posed(school(data={"values": observed, "match": match}, **keys))
    found = problem.goal.comparison.align(times, curve)
    assert found == pytest.approx(truth, rel=0.05)  # by grids alone, with no polish
    assert r_squared(observed, problem.goal.comparison.predict(times, curve, **found)) > 0.99


def test_a_best_value_on_a_bound_is_pointed_out():
    found = fit_here(school({"beta": between(0.5, 1.4)}))
    assert found.on_bound == ["beta"]
    assert "The best beta lies on a bound of its range, 0.5 to 1.4. Widen it." in found.notes
    assert fit_here(school()).notes == []


def test_early_growth_identifies_only_the_difference_of_the_rates():
    noisy = np.random.default_rng(1).poisson(ode_curve("I", t_max=14))
    found = ode_fit(
        noisy, parameters={"N": 1e6, "beta": between(0.1, 1), "gamma": between(0.02, 0.6)}
    )
    assert {"beta", "gamma"} <= set(found.unidentified)
    [(first, second, correlation)] = found.trade_offs
    assert (first, second, correlation > 0.95) == ("beta", "gamma", True)


@episweep.model(
    parameters={
        "height": Parameter(float, 1),
        "delay": Parameter(int, 0),
        "shape": Parameter(str, "line", choices=("line", "square")),
        "idle": Parameter(float, 0),
    },
    curves=["I"],
    deterministic=True,
)
def ramp(p, rng, times):
    rise = np.maximum(times - p.delay, 0) ** (2 if p.shape == "square" else 1)
    return p.height * rise * (np.nan if p.idle > 1 else 1)


def ramp_fit(**parameters):
    values = 3 * np.maximum(np.arange(20) - 4, 0) ** 2 + np.random.default_rng(1).normal(0, 1, 20)
    known = {"height": between(0.1, 100, log=True), "delay": 4, "shape": "square"}
    data = {"values": values, "match": "I"}
    return fit_here(
        {"model": ramp, "trials": 80, "seed": 1, "data": data, "parameters": known | parameters}
    )


def test_whole_logarithmic_and_categorical_parameters_are_searched():
    found = ramp_fit(delay=between(0, 9), shape=["line", "square"], idle=between(0, 1))
    assert found.best == {
        "height": pytest.approx(3, rel=0.01),
        "delay": 4,
        "shape": "square",
        "idle": pytest.approx(0.5, abs=0.5),
    }
    assert found.intervals["shape"] == ("square",)
    assert found.intervals["delay"] == (4, 4)
    assert found.unidentified == ["idle"]


@pytest.mark.filterwarnings("ignore:These cases look like a running total")
def test_a_whole_number_that_trades_off_widens_the_other_interval():
    @episweep.model(
        parameters={"n": Parameter(int, 1), "x": Parameter(float, 1)},
        curves=["I"],
        deterministic=True,
    )
    def product(p, rng, times):
        return p.n * p.x * times

    data = {"values": 12 * np.arange(20) + np.random.default_rng(1).normal(0, 1, 20), "match": "I"}
    parameters = {"n": between(2, 12), "x": between(0.5, 8)}
    found = fit_here(
        {"model": product, "trials": 20, "seed": 1, "data": data, "parameters": parameters}
    )
    assert found.intervals == {"n": (2, 12), "x": pytest.approx((1, 6), rel=0.01)}
    assert found.trade_offs == [("n", "x", pytest.approx(-1, abs=0.01))]


def test_trials_with_a_nan_loss_count_as_failed():
    found = ramp_fit(idle=between(0, 2))
    failed = found.trials["loss"].isnull()
    assert failed.equals(found.trials["idle"] > 1)
    assert 0 < failed.sum() < 40
    assert found.best["height"] == pytest.approx(3, rel=0.01)
    assert any("trials failed" in note for note in found.notes)


def test_a_fit_whose_loss_is_always_nan_says_so_and_stops():
    with pytest.raises(EpisweepError, match=r"All 40 trials failed.*I is not finite"):
        ramp_fit(idle=between(1.5, 2))


def test_a_stochastic_fit_reports_a_loss_from_fresh_streams():
    data = episweep.simulate("chain-binomial", transmission=0.03, t_max=80, seed=9)["I"][0].values
    definition = {"model": "chain-binomial", "trials": 40, "replicas": 3, "seed": 1}
    found = fit_here(
        definition
        | {
            "data": {"values": data, "match": "I"},
            "parameters": {"transmission": between(0.01, 0.08)},
        }
    )
    low, high = found.intervals["transmission"]
    assert 0.02 < low < 0.03 < high < 0.045
    assert found.method == "abc" and "each one outbreak" in found.explanation
    assert np.isfinite(found.loss) and found.loss not in found.trials["loss"]
    assert found.samples["transmission"].dims == ("sample",)


def test_a_target_exponent_leads_back_to_its_parameter():
    keys = {"model": "ising-contact", "trials": 20, "replicas": 30, "seed": 1}
    parameters = {"L": 64, "T": between(0.1, 1.2)}
    truth = episweep.simulate("ising-contact", T=0.7, L=64, replicas=600, t_max=15, seed=2)
    mu = float(episweep.exponents(truth, (5, 15))["mu"])
    target = {"mu": mu, "window": [5, 15]}
    found = fit_here(
        keys | {"parameters": parameters, "target": target, "uncertainty": {"simulations": 240}}
    )
    assert found.intervals["T"][0] < 0.7 < found.intervals["T"][1]
    assert found.best["T"] == pytest.approx(0.7, abs=0.15)
    assert found.exponents["mu_low"] < found.exponents["mu"] < found.exponents["mu_high"]


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        (school({"seed": between(1, 9)}), "seed belongs above [parameters]"),
        (school(seed=between(1, 9)), "seed = {'low': 1, 'high': 9} is not allowed"),
        (school({"beta": 1, "gamma": 1}), "Nothing to fit"),
        (school({"beta": between(-1, 1)}), "beta = -1.0 is not allowed"),
        (school({"beta": between(2, 1)}), "low must be below high"),
        (school(loss="huber"), "loss = 'huber' is not allowed"),
        (school(data=None), "either [data] or [observe] or [target]"),
        (school(data={"values": SCHOOL}), "The key data.match is missing"),
        (school(data={"path": "a.csv", "match": "I", "colum": "a"}), "Did you mean 'column'?"),
        (school(data={"values": [0, 0, 7, 0, 0], "match": "I"}), "Not estimable"),
        (school(data={"values": [3, 8], "match": "I"}), "Not estimable: 2 observations"),
        (school(data={"values": [3, 8, -2, 4], "match": "I"}, loss="poisson"), "have -2 on 2"),
        (school(align={"shift": 20}), "do not overlap"),
        (school(align={"shift": -500}, t_max=100), "t_max = 100 ends before the data"),
        (school(align={"amplitude": 0}), "align.amplitude = 0 is not allowed"),
        (school(align={"scale": 2}), "Did you mean 'time_scale'?"),
        (school(data=None, target={"nu": 2}, loss="log"), "loss applies to [data]"),
    ],
    ids=range(17),
)
def test_a_mistake_is_refused_by_name(definition, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        posed(definition)


@pytest.mark.parametrize("kept", ["weekdays", "irregular"])
def test_new_cases_after_a_gap_cover_all_of_it(tmp_path, kept):
    totals = episweep.simulate("sir-ode", N=10_000, beta=0.3, t_max=90)["C"][0].to_series()
    days = totals.index % 7 < 5 if kept == "weekdays" else np.random.default_rng(1).random(91) < 0.6
    totals[days].rename("total").to_csv(file := tmp_path / "c.csv", index_label="day")
    first = totals[days].index[1]
    keys = {"model": "sir-ode", "trials": 20, "seed": 1, "align": {"shift": -first}}
    keys["parameters"] = {"N": between(5000, 30_000), "beta": between(0.1, 0.6)}
    found = fit_here(keys | {"data": {"path": str(file), "new": True, "match": "incidence"}})
    assert found.best == pytest.approx({"N": 10_000, "beta": 0.3}, rel=0.002)

    totals[days].diff().rename("new_cases").to_csv(file, index_label="day")
    goal = posed(keys | {"data": {"path": str(file), "match": "incidence"}}).goal
    assert goal.comparison.covers[1:].tolist() == np.diff(totals[days].index)[1:].tolist()


def test_equations_fitted_to_one_random_outbreak_are_doubted():
    data = episweep.simulate("chain-binomial", t_max=80, seed=9)["I"][0].values
    with pytest.warns(episweep.EpisweepWarning, match=r"correlated by 0\.\d+.*stochastic model"):
        ode_fit(data)
    assert not ode_fit(np.random.default_rng(1).poisson(ode_curve("I"))).notes


def test_an_outbreak_from_one_case_is_matched_by_those_that_took_off():
    C = episweep.simulate(
        "chain-binomial",
        N=600,
        initial=1,
        transmission=0.08,
        gamma=0.5,
        replicas=9,
        t_max=45,
        seed=1,
    )["C"]
    data = {"values": np.diff(C.values[C[:, -1] > 100][0], prepend=0), "match": "incidence"}
    parameters = {"N": between(300, 3000), "initial": 1, "transmission": 0.08, "gamma": 0.5}
    found = fit_here(
        {"model": "chain-binomial", "trials": 30, "seed": 1, "data": data, "parameters": parameters}
    )
    assert (
        found.intervals["N"][0]
        < min(600, found.best["N"])
        <= max(600, found.best["N"])
        < found.intervals["N"][1]
    )
    assert found.curve["fitted"].sum() == pytest.approx(data["values"].sum(), rel=0.15)


def test_two_waves_share_no_draw_and_an_idle_parameter_shows_no_point():
    def fitted(seed):
        I = episweep.simulate("chain-binomial", t_max=30, seed=seed)["I"][0].values
        keys = {"model": "chain-binomial", "trials": 10, "replicas": 3, "seed": 1}
        keys |= {"data": {"values": I, "match": "I"}, "align": {"amplitude": 2}}
        keys["changes"] = {"late": {"parameter": "gamma", "factor": between(1, 2), "start": 29.5}}
        return fit_here(keys | {"uncertainty": {"simulations": 120}})

    with pytest.warns(episweep.EpisweepWarning, match="look like a running total"):
        first, second = fitted(1), fitted(2)
    assert first.best != second.best
    assert parameter_rows(first, 3)[0][:2] == ["late_factor", "not identified"]


def test_a_derived_quantity_gets_its_interval_from_the_profile():
    found = fit_here(school(derived={"R0": "beta / gamma", "twice": "2 * beta"}))
    assert found.best["R0"] == pytest.approx(3.80, abs=0.01)
    assert found.intervals["twice"] == pytest.approx(
        np.multiply(found.intervals["beta"], 2), rel=0.01
    )


def test_a_searched_parameter_cannot_share_its_name_with_the_target():
    model = {"parameters": {"mu": 0.2}, "initial": {"I": 5}, "flows": {"birth": " -> I : mu * I"}}
    keys = {"model": model | {"name": "births"}, "parameters": {"mu": between(0.1, 0.3)}}
    with pytest.raises(EpisweepError, match="mu is named like the target"):
        posed(keys | {"target": {"mu": 1.2}})
