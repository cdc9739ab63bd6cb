"""Optuna's search, in batches that depend on nothing but the seed and the batches before them."""

import logging
import math
import sys
from functools import partial
from typing import Any

import numpy as np
import optuna
import xarray as xr
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from episweep.errors import EpisweepError, RunFailed, another_name, option, warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.fits.execution import provenance_of
from episweep.sweeps.fits.problem import Candidate, Problem, Score
from episweep.sweeps.fits.space import Dimension
from episweep.sweeps.running.calculations import Tracker
from episweep.sweeps.running.progress import Progress
from episweep.sweeps.running.recheck import SHARE, not_reproducible
from episweep.sweeps.searches.rounds import in_rounds

log = logging.getLogger("episweep")

_RANDOM_TRIALS = 20
_PATIENCE = 40  # trials that may all fail before the fit gives up
_RESCORED = "episweep.rescored"
_WORST = sys.float_info.max


def searched(
    problem: Problem, study: optuna.Study, tracker: Tracker
) -> tuple[xr.Dataset, list[Candidate]]:
    """Completes the study. Gives the table of its trials, and their parameters, the best first."""
    total, seed = problem.definition.trials, problem.shared.seed
    trials = rescored(problem, study)[:total]
    done = f"; {len(trials):,} are done already" if trials else ""
    log.info(f"{problem.name}: {total:,} trials of {problem.model.name}, seed {seed}{done}.")
    _recheck(problem, trials)

    def so_far() -> xr.DataTree:
        root = xr.Dataset(attrs=provenance_of(problem))
        return xr.DataTree.from_dict({"/": root, "trials": trial_table(problem, trials)})

    def carry_out(proposed: list[dict[str, Any]]) -> list[FrozenTrial]:
        study.add_trials(batch := scored(problem, proposed))
        trials.extend(batch)
        progress.advance(len(batch))
        tracker.show(so_far, is_last=len(trials) >= total)
        return trials

    with Progress(total - len(trials), "trials") as progress:
        leaders = in_rounds(TrialSearch(problem), trials, carry_out)
    return trial_table(problem, trials), leaders


class TrialSearch:
    """A `Search` whose results are the finished trials. Each round is the rest of a batch."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._distributions = problem, _distributions(problem)
        # Optuna's own copy of the trials, kept between rounds since it is slow to build.
        self._study = optuna.create_study(sampler=optuna.samplers.RandomSampler())
        self._asked: list[optuna.Trial] = []

    def propose(self, trials: list[FrozenTrial]) -> list[dict[str, Any]] | None:
        size, total = self._problem.definition.batch, self._problem.definition.trials
        if len(trials) >= total or _is_hopeless(trials, _PATIENCE):
            return None
        for running in self._asked:
            self._study.tell(running, _as_seen(trials[running.number]).value)
        # The sampler sees whole batches only, so where a run was stopped makes no difference.
        known, first = len(self._study.get_trials(deepcopy=False)), len(trials) // size * size
        self._study.add_trials(map(_as_seen, trials[known:first]))
        self._study.sampler = optuna.samplers.TPESampler(
            seed=self._problem.seed_for(f"batch {first // size}") % 2**32,
            n_startup_trials=_RANDOM_TRIALS,
            multivariate=True,
            constant_liar=True,
        )
        self._asked = [
            self._study.ask(self._distributions) for _ in range(min(size, total - first))
        ]
        return [trial.params for trial in self._asked[len(trials) - first :]]

    def conclude(self, trials: list[FrozenTrial]) -> list[Candidate]:
        """The distinct parameter sets that did not fail, the best first."""
        if _is_hopeless(trials, 1):
            raise RunFailed(
                f"All {len(trials)} trials failed, so there is nothing to fit. At "
                f"{point_label(trials[0].params)}: {trials[0].user_attrs['reason']}"
            )
        names = list(self._problem.space)
        ranked = sorted((t for t in trials if t.value is not None), key=lambda trial: trial.values)
        distinct = {tuple(t.params[name] for name in names): t for t in ranked}.values()
        return [Candidate({name: t.params[name] for name in names}, t.user_attrs) for t in distinct]


def scored(problem: Problem, proposed: list[dict[str, Any]]) -> list[FrozenTrial]:
    distributions = _distributions(problem)
    pairs = zip(proposed, problem.scores(proposed), strict=True)
    return [_trial(values, score, distributions) for values, score in pairs]


def rescored(problem: Problem, study: optuna.Study) -> list[FrozenTrial]:
    """The study's trials, scored again if they are from a release that had another loss.

    Optuna cannot change a finished trial, so their new scores are kept beside them.
    """
    trials = study.get_trials()
    if _RESCORED not in study.user_attrs:
        if outdated := trials if problem.goal.has_corrected_loss(problem) else []:
            warn(f"The loss has been corrected, so {len(trials):,} stored trials are scored again.")
        scores = problem.scores([trial.params for trial in outdated]) if outdated else []
        study.set_user_attr(_RESCORED, [[repr(s.loss), s.details, s.problem] for s in scores])
    for number, (loss, details, why) in enumerate(study.user_attrs[_RESCORED]):
        old = trials[number]
        trials[number] = _trial(old.params, Score(float(loss), details, why), old.distributions)
    return trials


def _recheck(problem: Problem, trials: list[FrozenTrial]) -> None:
    """For a user's model, score the best trial again if that is a small part of the run."""
    finished = [trial for trial in trials if trial.value is not None]
    lacking = problem.definition.trials - len(trials)
    if not (finished and lacking and "+" in problem.shared.kernel_version):
        return
    if lacking * SHARE < 1:
        warn(f"No stored trial was recomputed as a check: none fits in {SHARE:.0%} of this run.")
        return
    best = min(finished, key=lambda trial: trial.value or 0)

    def loss() -> float:
        return problem.scores([best.params])[0].loss

    if math.isclose(now := loss(), best.value or 0, rel_tol=1e-6, abs_tol=1e-12):
        return
    if any(loss() != now for _ in range(3)):
        warn(not_reproducible(problem.model))
        return
    raise EpisweepError(
        f"The study {problem.name!r} holds another fit: trial {best.number} now has another loss, "
        "so the model's code has changed, or a file or library that it uses. Give this one "
        f"{another_name()}, or another {option('out')} or {option('study_uri')}."
    )


def trial_table(problem: Problem, trials: list[FrozenTrial]) -> xr.Dataset:
    """The searched parameters are variables; the loss and all that comes with it, coordinates."""
    values = {name: ("trial", [t.params[name] for t in trials]) for name in problem.space}
    found: dict[str, Any] = {"trial": np.arange(len(trials))}
    found["loss"] = "trial", [math.nan if t.value is None else t.value for t in trials]
    found["reason"] = "trial", [t.user_attrs.get("reason", "") for t in trials]
    for key in sorted({key for t in trials for key in t.user_attrs} - {"reason"}):
        found[key] = "trial", [t.user_attrs.get(key, math.nan) for t in trials]
    return xr.Dataset(values, found)


def _trial(values: dict[str, Any], score: Score, distributions: dict[str, Any]) -> FrozenTrial:
    finished = partial(create_trial, params=values, distributions=distributions)
    if math.isfinite(score.loss):
        return finished(value=score.loss, user_attrs=score.details)
    reason = score.problem or f"the loss is {score.loss}"
    return finished(state=TrialState.FAIL, user_attrs={"reason": reason})


def _as_seen(trial: FrozenTrial) -> FrozenTrial:
    """The sampler ignores failed trials, and would keep trying their corner as unexplored."""
    value = _WORST if trial.state == TrialState.FAIL else trial.value
    return create_trial(params=trial.params, distributions=trial.distributions, value=value)


def _is_hopeless(trials: list[FrozenTrial], patience: int) -> bool:
    return len(trials) >= patience and all(trial.state == TrialState.FAIL for trial in trials)


def _distributions(problem: Problem) -> dict[str, Any]:
    return {name: _distribution(each) for name, each in problem.space.items()}


def _distribution(dimension: Dimension) -> Any:
    if (bounds := dimension.bounds) is None:
        return CategoricalDistribution(dimension.choices)
    if dimension.whole:
        return IntDistribution(int(bounds.low), int(bounds.high), log=bounds.log)
    return FloatDistribution(bounds.low, bounds.high, log=bounds.log)
