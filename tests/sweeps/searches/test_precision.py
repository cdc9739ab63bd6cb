import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import episweep
from episweep import EpisweepError, EpisweepWarning, Parameter
from episweep.analysis.ensembles.point_summary import INITIAL, NUMBER, Summariser
from episweep.analysis.indexing.batches import Batches
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.estimates import Estimate
from episweep.sweeps.searches import precision
from episweep.sweeps.searches.precision import Judgement, judge, judge_mean
from episweep.sweeps.searches.rounds import round_sizes
from episweep.tracking.cubes.reading import count_replicas
from tests.sweeps.small import planned, small


@episweep.model(
    parameters={"spread": Parameter(float, 1), "other": Parameter(int, 0)},
    curves=[],
    summaries=["x"],
    t_max=1,
)
def noise(p, rng, times):
    return rng.normal(0, p.spread) if p.spread else np.nan


def noisy(half_width, parameters=None, **more):
    target = {"quantity": "x", "half_width": half_width} | more
    parameters = parameters or {"spread": [1, 2]}
    return {
        "model": noise,
        "seed": 1,
        "replicas": 30,
        "parameters": parameters,
        "precision": target,
    }


def done(cube):
    return (cube["status"] == Status.DONE).sum("replica").values.tolist()


def sequential(values, rule):
    """The judgement at which the rounds would stop."""
    return next(j for n in round_sizes(30, len(values)) if (j := rule(values[:n])).is_met)


def our_rule(target, is_share, name="final_size"):
    """With the interval that the summary gives."""
    summarise = Summariser(None, [name], [name] if is_share else [], False, None, np.inf, True)

    def rule(values):
        replicas = {name: values, NUMBER: np.arange(len(values)), INITIAL: np.ones(len(values))}
        stack = Batches.of({key: each[None] for key, each in replicas.items()})
        [point] = summarise(stack, [Settings()]).points()
        return judge_mean(point.estimates[name], values, target, is_share)

    return rule


def covers(stop, truth):
    return stop.estimate.low <= truth <= stop.estimate.high


def plain_rule(target):
    def rule(values):
        width = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
        return Judgement(Estimate.around(values.mean(), width), width <= target)

    return rule


@pytest.mark.system
@pytest.mark.parametrize(
    ("chance", "size", "target"), [(0.5, 1, 0.05), (0.1, 1, 0.05), (0.03, 1, 0.02), (0.05, 900, 30)]
)
def test_final_intervals_cover_also_where_most_replicas_die(chance, size, target):
    rng = np.random.default_rng(1)
    took_off = rng.random((500, 4000)) < chance
    samples = size * np.where(
        took_off, rng.normal(0.8, 0.03, took_off.shape), rng.exponential(0.002, took_off.shape)
    )
    truth = size * (0.8 * chance + 0.002 * (1 - chance))

    def coverage(rule):
        stops = [sequential(values, rule) for values in samples]
        return np.mean([covers(stop, truth) for stop in stops])

    covered = coverage(our_rule(target, is_share=size == 1))
    print(chance, size, target, covered)
    assert 0.92 <= covered <= 0.98
    if chance <= 0.05:
        assert coverage(plain_rule(target)) < 0.85


@pytest.mark.trial
@pytest.mark.parametrize("R0", [2, 1.15])
def test_coverage_of_a_branching_process_against_its_generating_function(R0):
    truth = 0
    for _ in range(30):
        truth = np.exp(R0 * (truth - 1))
    covered = []
    for seed in range(400):
        ended = episweep.simulate("branching", R0=R0, replicas=800, t_max=30, seed=seed)[
            "ended"
        ].values
        stop = sequential(ended, our_rule(0.05, is_share=True, name="ended"))
        covered.append(covers(stop, truth))
    print(f"R0 = {R0}: {truth:.0%} die out, {np.mean(covered):.1%} cover")
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.trial
@pytest.mark.parametrize("survival", [0.7, 0.1])
def test_coverage_of_an_exponent(survival):
    times, covered = np.arange(41), []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        size = rng.exponential(size=(6000, 1)) * (rng.random((6000, 1)) < survival)
        # The mean of the last factor is 1 at every time, but each replica has a slope of its own.
        tilt = rng.normal(0, 0.25, (6000, 1)) * np.log(np.maximum(times, 1) / 20)
        curves = (
            50
            * size
            * times**1.5
            * np.exp(tilt - 0.25**2 / 2 * np.log(np.maximum(times, 1) / 20) ** 2)
        )

        def rule(part):
            cube = xr.Dataset({"I": (("replica", "time"), part)}, {"time": times})
            return judge(cube, "mu", 0.06, (10, 40), np.array(True))[()]

        stop = sequential(curves, rule)
        covered.append(covers(stop, 1.5))
    print(f"{survival:.0%} survive, {np.mean(covered):.1%} cover")
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.system
def test_the_contact_model_needs_at_most_half_the_replicas(shared_ray, cli):
    target = "precision={quantity='mu',half_width=0.05,window=[20,60],max_replicas=5000}"
    settings = ["--set=replicas=30", "--set=t_max=60", f"--set={target}", "--workers=2"]
    points = cli("run", "ising-contact", *settings, "--json").json["precision"]
    counts = [point["replicas"] for point in points]
    print(counts)
    assert sum(counts) <= len(counts) * max(counts) / 2
    cube = episweep.open_cube("results/ising-contact.zarr")
    fit = episweep.exponents(cube, (20, 60))
    assert ((fit["mu_high"] - fit["mu_low"]) / 2 <= 0.05).all()
    assert done(cube) == fit["replicas"].values.tolist() == counts

    assert cli("export", "results/ising-contact.zarr", "all.csv", "--summaries").code == 0
    assert pd.read_csv("all.csv").groupby("T").size().tolist() == counts
    assert cli("plot", "results/ising-contact.zarr").code == 0

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{Path.cwd()}/results/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("ising-contact").experiment_id])
    logged = {float(r.data.params["T"]): r.data.metrics for r in runs if "T" in r.data.params}
    assert [logged[T]["replicas"] for T in cube["T"].values] == counts
    assert [logged[T]["mu"] for T in cube["T"].values] == pytest.approx(fit["mu"].values)
    assert {run.info.status for run in runs} == {"FINISHED"}


@pytest.mark.system
def test_workers_a_stop_between_rounds_and_tightening_all_give_one_cube(
    shared_ray, tmp_path, monkeypatch
):
    def run(folder, half_width, workers):
        return episweep.run(
            noisy(half_width), out=tmp_path / folder, workers=workers, tracking=False
        )

    straight = run("straight", 0.35, 1)
    few, many = done(straight)
    assert few < many == straight.sizes["replica"]
    assert straight["x"][0, few:].isnull().all()
    assert count_replicas(tmp_path / "straight/noise.zarr")["pending"] == 0
    everywhere = episweep.simulate(noise, spread=[1, 2], replicas=many, seed=1)["x"]
    assert straight["x"].equals(everywhere.where(straight["status"] == Status.DONE))

    def dying(cube, *arguments):
        if cube.sizes["replica"] > 40:
            raise KeyboardInterrupt
        return judge(cube, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(precision, "judge", dying)
        run("broken", 0.5, 2)
    xr.testing.assert_equal(run("broken", 0.35, 2), straight)


@pytest.mark.system
@pytest.mark.parametrize(
    ("quantity", "half_width", "record"),
    [("final_size", 0.1, None), ("peak", 0.1, ["I"]), ("peak_time", 9, None), ("ended", 0.1, None)],
)
def test_the_interval_of_a_target_is_the_summarys(shared_ray, cli, quantity, half_width, record):
    # At the first point some outbreaks die out, and at the second none does.
    Path("sweep.toml").write_text(
        'model = "chain-binomial"\nseed = 1\nt_max = 60\nreplicas = 50\n'
        + (f"record = {record}\n" if record else "")
        + "parameters = { transmission = [0.02, 0.2], N = 300 }\n"
        + f'precision = {{ quantity = "{quantity}", half_width = {half_width}, max_replicas = 70 }}'
    )
    points = cli("run", "sweep.toml", "--no-tracking", "--json").json["precision"]
    summary = episweep.summary(episweep.open_cube("results/sweep.zarr"))
    value, low, high = (summary[quantity + end].values for end in ("", "_low", "_high"))
    assert not np.allclose(value - low, high - value)  # unlike Student's interval
    for end, expected in {"": value, "_low": low, "_high": high}.items():
        assert [point[f"estimate{end}"] for point in points] == expected.tolist()
    assert [point["half_width"] for point in points] == ((high - low) / 2).tolist()
    stored = pd.read_csv("results/sweep.precision-conclusion.csv")
    assert stored["replicas"].tolist() == summary["replicas"].values.tolist()


def test_points_that_miss_or_are_not_estimable_are_reported(shared_ray, tmp_path):
    definition = noisy(0.3, {"spread": [0, 1, 9]}, max_replicas=400) | {"replicas": 300}
    with pytest.warns(EpisweepWarning) as notes:
        cube = episweep.run(definition, out=tmp_path, workers=1, tracking=False)
    missed, hopeless = (str(note.message) for note in notes)
    assert re.search(r"missed at 1 of 3 points:\s+spread=9: max_replicas = 400 .* ±0\.\d", missed)
    assert re.search(r"not estimable at 1 of 3 points:\s+spread=0: almost no replica", hopeless)
    assert done(cube) == [300, 300, 400]


@pytest.mark.system
def test_a_target_applies_to_its_own_points_of_a_larger_cube(shared_ray, tmp_path):
    larger = noisy(1, {"other": [1, 2], "spread": [3, 1, 2]}) | {"precision": None}
    episweep.run(larger, out=tmp_path, workers=1, tracking=False)
    cube = episweep.run(
        noisy(0.6, {"spread": [2, 3], "other": 2}), out=tmp_path, workers=1, tracking=False
    )
    untouched, [widest, skipped, middle] = done(cube)
    assert untouched == [30, 30, 30]
    assert widest > middle > skipped == 30
    assert json.loads(cube.attrs["definition"])["precision"]["half_width"] == 0.6


def test_an_exponent_is_not_settled_by_a_few_survivors():
    times = np.arange(41)
    curves = np.zeros((400, 41))
    curves[::10] = np.random.default_rng(1).uniform(1, 2, (40, 1)) * times**2
    cube = xr.Dataset({"I": (("replica", "time"), curves)}, {"time": times})

    def judged(cube):
        return judge(cube, "mu", 0.05, (10, 40), np.array(True))[()]

    assert judged(cube.isel(replica=slice(50))).estimate.half_width < 0.05
    assert [judged(cube.isel(replica=slice(n))).is_met for n in (50, 200)] == [False, True]
    assert [bool(judged(0 * cube.isel(replica=slice(n))).hopeless_because) for n in (50, 400)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"precision": {"quantity": "final-size", "half_width": 1}}, "Did you mean 'final_size'?"),
        ({"precision": {"quantity": "mu", "half_width": 0}}, "precision.half_width = 0"),
        ({"precision": {"quantity": "mu", "half_width": 1, "max_replicas": 2}}, "first round's 5"),
        ({"precision": {"quantity": "mu", "half_width": 1, "window": [2, 99]}}, "window = [2, 99]"),
        (
            {
                "precision": {"quantity": "mu", "half_width": 1},
                "model": "sir-ode",
                "parameters": {},
            },
            "deterministic",
        ),
    ],
)
def test_an_impossible_target_is_refused(keys, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        planned(small(**keys))
