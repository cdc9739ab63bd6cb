"""Optuna's search, in batches that depend on nothing but the seed and the batches before them."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState, create_trial

from episweep.errors import EpisweepError, RunFailed, another_name, option, warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.fits.problems.goals import DataGoal, Score
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.problems.space import Dimension
from episweep.sweeps.running.recheck import SHARE, not_reproducible

Scorer = Callable[[list[dict[str, Any]]], list[Score]]

_RANDOM_TRIALS = 20
_PATIENCE = 40  # trials that may all fail before the fit gives up
_RESCORED = "episweep.rescored"
_WORST = sys.float_info.max


def search(problem: Problem, done: list[FrozenTrial], score: Scorer) -> Iterator[list[FrozenTrial]]:
    """The trials that follow those already done, a batch at a time."""
    distributions = {name: _distribution(each) for name, each in problem.space.items()}
    size, total, trials = problem.definition.batch, problem.definition.trials, list(done)
    # The sampler sees whole batches only, so where a run was stopped makes no difference.
    memory = optuna.create_study(sampler=optuna.samplers.RandomSampler())
    memory.add_trials([_as_seen(trial) for trial in trials[: len(trials) // size * size]])
    while len(trials) < total and not _is_hopeless(trials, _PATIENCE):
        first = len(trials) // size * size
        memory.sampler = optuna.samplers.TPESampler(
            seed=problem.seed_for(f"batch {first // size}") % 2**32,
            n_startup_trials=_RANDOM_TRIALS,
            multivariate=True,
            constant_liar=True,
        )
        asked = [memory.ask(distributions) for _ in range(min(size, total - first))]
        proposed = [trial.params for trial in asked[len(trials) - first :]]
        new = [_trial(*pair, distributions) for pair in zip(proposed, score(proposed), strict=True)]
        trials += new
        for running, finished in zip(asked, trials[first:], strict=True):
            memory.tell(running, _as_seen(finished).value)
        yield new
    if _is_hopeless(trials, 1):
        raise RunFailed(
            f"All {len(trials)} trials failed, so there is nothing to fit. At "
            f"{point_label(trials[0].params)}: {trials[0].user_attrs['reason']}"
        )


def rescored(problem: Problem, study: optuna.Study, score: Scorer) -> list[FrozenTrial]:
    """The study's trials. The first release matched a mean that held the replicas which died out.

    Optuna cannot change a finished trial, so their new scores are kept beside them.
    """
    trials, goal = study.get_trials(), problem.goal
    if _RESCORED not in study.user_attrs:
        is_changed = isinstance(goal, DataGoal) and goal.is_one_outbreak and problem.replicas > 1
        if outdated := trials if is_changed else []:
            warn(f"The loss has been corrected, so {len(trials):,} stored trials are scored again.")
        scores = score([trial.params for trial in outdated]) if outdated else []
        study.set_user_attr(_RESCORED, [[repr(s.loss), s.details, s.problem] for s in scores])
    for number, (loss, details, why) in enumerate(study.user_attrs[_RESCORED]):
        old = trials[number]
        trials[number] = _trial(old.params, Score(float(loss), details, why), old.distributions)
    return trials


def recheck(problem: Problem, trials: list[FrozenTrial], score: Scorer) -> None:
    """For a user's model, score the best trial again if that is a small part of the run."""
    scored = [trial for trial in trials if trial.value is not None]
    lacking = problem.definition.trials - len(trials)
    if not (scored and lacking and "+" in problem.shared.kernel_version):
        return
    if lacking * SHARE < 1:
        warn(f"No stored trial was recomputed as a check: none fits in {SHARE:.0%} of this run.")
        return
    best = min(scored, key=lambda trial: trial.value or 0)

    def loss() -> float:
        return score([best.params])[0].loss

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


def _trial(values: dict[str, Any], score: Score, distributions: dict[str, Any]) -> FrozenTrial:
    if math.isfinite(score.loss):
        return create_trial(
            params=values, distributions=distributions, value=score.loss, user_attrs=score.details
        )
    problem = {"reason": score.problem or f"the loss is {score.loss}"}
    return create_trial(
        params=values, distributions=distributions, state=TrialState.FAIL, user_attrs=problem
    )


def _as_seen(trial: FrozenTrial) -> FrozenTrial:
    """The sampler ignores failed trials, and would keep trying their corner as unexplored."""
    value = _WORST if trial.state == TrialState.FAIL else trial.value
    return create_trial(params=trial.params, distributions=trial.distributions, value=value)


def _is_hopeless(trials: list[FrozenTrial], patience: int) -> bool:
    return len(trials) >= patience and all(trial.state == TrialState.FAIL for trial in trials)


def _distribution(dimension: Dimension) -> Any:
    if (bounds := dimension.bounds) is None:
        return CategoricalDistribution(dimension.choices)
    if dimension.whole:
        return IntDistribution(int(bounds.low), int(bounds.high), log=bounds.log)
    return FloatDistribution(bounds.low, bounds.high, log=bounds.log)
