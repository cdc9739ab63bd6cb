"""A whole search for an optimum in this process, with no Ray and no files."""

import json

from episweep.analysis.optima import Optima
from tests.analysis.thresholds.local import cube_and_conclusion

STARTS = {"start": 10, "stop": 30, "step": 1}
FACTORS = {"start": 0, "stop": 1, "step": 0.05}
BOTH = ["lockdown_start", "lockdown_factor"]


def lockdown(optimum=None, start=STARTS, factor=FACTORS, initial=10, **keys):
    """Too early or too hard, and the epidemic returns. Too late or too soft, and it peaks."""
    change = {"parameter": "contacts", "start": start, "factor": factor, "duration": 30}
    sweep = {"model": "chain-binomial", "t_max": 200, "seed": 1, "record": []}
    sweep |= {"parameters": {"N": 2000, "initial": initial, "gamma": 0.1}}
    sweep |= {"changes": {"lockdown": change}}
    return sweep | ({"optimum": optimum} if optimum else {}) | keys


def searched(definition):
    """The cube with its conclusion, and the rows of that."""
    cube, rows = cube_and_conclusion(definition)
    kept = {"definition": cube.attrs["definition"], "parameters": {}, "rows": rows}
    return cube.assign_attrs(conclusion=json.dumps(kept)), rows


def optimum_here(definition):
    return Optima(searched(definition)[0]).compute()
