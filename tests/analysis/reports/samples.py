"""Small results of every kind, and a way to read a page's data without a browser."""

import base64
import html
import json
import re
import zlib
from functools import cache

import numpy as np
import pandas as pd

import episweep
from episweep import Parameter
from tests.analysis.indexing.test_groups import SHIELD, TOWNS
from tests.sweeps.small import expected

HOSTILE = [
    "</script><script>alert(1)</script>",
    '<a href="http://127.0.0.1:9/">%{y}</a> & <b>$x$</b>',
    "<img src=http://127.0.0.1:9/ onerror=alert(2)>",
    "a very long label, " * 5 + "the first",
    "a very long label, " * 5 + "the second",
]
AGES = ["children", "adults", "seniors"]
STARTS = list(range(4, 28, 2))
LOCKDOWNS = {
    "name": "lockdowns",
    "model": "chain-binomial",
    "replicas": 20,
    "t_max": 150,
    "seed": 1,
    "parameters": {"N": 2000, "initial": 10, "gamma": 0.1},
    "changes": {
        "lockdown": {"parameter": "contacts", "factor": 0.3, "start": STARTS, "duration": 30}
    },
    "scenarios": {"none": [], "lockdown": ["lockdown"]},
}
WEEKS = pd.date_range("2024-01-06", periods=9, freq="7D")
CASES = pd.DataFrame(
    {
        "north": [14, 31, 93, 201, 415, 380, 301, 222, 150],
        "south": [400, 300, 520, 450, 800, 700, 1350, 1800, 2100],
    },
    WEEKS,
)


@cache
def ages():
    """36 curves of each kind: twelve points of three groups."""
    rates = {"beta": np.linspace(0.03, 0.085, 12).round(3).tolist()}
    model = TOWNS | {"groups": AGES, "contacts": [[9, 1, 1], [3, 2, 1], [3, 1, 4]], "t_max": 80}
    return episweep.simulate(model, replicas=8, seed=1, **rates)


@cache
def shielded():
    return episweep.simulate(TOWNS, replicas=6, seed=1, t_max=60, **SHIELD)


@cache
def lockdowns():
    return expected(LOCKDOWNS)


@episweep.model(
    parameters={
        "label": Parameter(str, "", meaning=HOSTILE[0]),
        "a_rate_with_a_very_long_name_indeed": Parameter(float, 1, unit=HOSTILE[2]),
        "mu": Parameter(float, 1),
    },
    curves=["I"],
    t_max=9,
)
def labelled(p, rng, times):
    return rng.poisson(1 + p.a_rate_with_a_very_long_name_indeed * times**p.mu)


@cache
def hostile():
    """With three axes, one of which is called like an estimate."""
    axes = {"label": HOSTILE, "a_rate_with_a_very_long_name_indeed": [0.30001, 0.300012, 9]}
    cube = episweep.simulate(labelled, mu=[1, 2], replicas=5, seed=1, **axes)
    return cube.assign_attrs(name=HOSTILE[0])


@cache
def forecast(backtest=False):
    return episweep.forecast(CASES, 2, backtest=backtest, tracking=False)


def unpacked(text):
    content = zlib.decompress(base64.b64decode(text))
    end = 4 + int.from_bytes(content[:4], "little")

    def floats(entry):
        if "floatsAt" not in entry:
            return entry
        planes = np.frombuffer(content, np.uint8, 4 * entry["count"], end + entry["floatsAt"])
        return planes.reshape(4, -1).T.copy().view("<f4").ravel()

    return json.loads(content[4:end], object_hook=floats)


def parts_of(page):
    """Each chart and table, by its title."""
    parts = map(unpacked, re.findall(r'<script type="text/plain">([^<]*)', page))
    return {part["title"]: part for part in parts}


def text_of(page):
    """As it reads without JavaScript."""
    body = re.sub(r"(?s)<(script|style)\b.*?</\1>|<wbr>", "", page)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def rows_in(chart):
    """The values of its keys, as text."""
    columns = [[key["texts"][int(code)] for code in key["codes"]] for key in chart["keys"]]
    names = [key["name"] for key in chart["keys"]]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)] or [{}]


def numbers_in(chart, name, **where):
    """A series' values and the bounds of its widest band, in the one row that has these texts."""
    [series] = (each for each in chart["series"] if each["name"] == name)
    rows = rows_in(chart)
    [row] = (k for k, each in enumerate(rows) if where.items() <= each.items())
    arrays = [series["values"], *(series["bands"][0][1:] if series["bands"] else ())]
    return np.squeeze([each.reshape(len(rows), -1)[row] for each in arrays])
