"""The `model` decorator against the class that it makes."""

import inspect
from dataclasses import fields

import episweep

KEYWORDS = inspect.signature(episweep.model).parameters


def steps(p, rng, times):
    """Nothing
    happens."""
    yield from ()


def test_the_decorator_has_the_defaults_of_the_class():
    decorated = episweep.model()(steps)
    made = episweep.Model(
        function=steps, name="steps", description="Nothing happens.", parameters={}
    )
    assert {each.name for each in fields(made)} == {"function", *KEYWORDS}
    assert all(getattr(decorated, name) == getattr(made, name) for name in KEYWORDS)


def test_every_keyword_reaches_the_model():
    given = {"name": "other", "description": "", "parameters": {"a": episweep.Parameter(int, 1)}}
    given |= {"curves": {"X": "x"}, "summaries": {"y": "y"}, "dtype": "int32", "active": ("X",)}
    given |= {"t_max": 7, "time_unit": "weeks", "step": 2, "record_every": 4, "version": 3}
    given |= {"population": max, "check": min, "memory": sum, "frames": True, "groups": ["g"]}
    given |= {"deterministic": True, "batched": True, "changeable": ["a"]}
    assert given.keys() == KEYWORDS.keys()
    model = episweep.model(**given)(lambda p, streams, times: None)
    assert {name: getattr(model, name) for name in given} == given
