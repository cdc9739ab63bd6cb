"""How much each parameter decides whether a trial is among the best, by Optuna's PED-ANOVA."""

from typing import Any

import pandas as pd

from episweep.errors import caught_warnings


def importances(table: pd.DataFrame, names: list[str], logarithmic: list[str]) -> dict[str, float]:
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution

    distributions: dict[str, Any] = {
        name: FloatDistribution(table[name].min(), table[name].max(), log=name in logarithmic)
        if table[name].dtype.kind in "if"
        else CategoricalDistribution(table[name].unique().tolist())
        for name in names
    }
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study()  # it would log a line
    finally:
        optuna.logging.set_verbosity(verbosity)
    for values, loss in zip(table[names].to_dict("records"), table["loss"], strict=True):
        study.add_trial(
            optuna.trial.create_trial(params=values, distributions=distributions, value=loss)
        )
    with caught_warnings():
        evaluator = optuna.importance.PedAnovaImportanceEvaluator()
        return optuna.importance.get_param_importances(study, evaluator=evaluator)
