"""A plug-in's version holds a hash of the data that it reads. Another hash would lock its cubes."""

import multiprocessing
from types import SimpleNamespace

import episweep
from episweep.sweeps.plugins.fingerprint import UsersCode


def hashes():
    graph, parameter = episweep.barabasi_albert(30, 2, 1), episweep.Parameter(float, 1.0, low=0)
    nested = SimpleNamespace(
        a=graph, b=episweep.barabasi_albert(9, 1, 1), f=episweep.survival_distance
    )
    return UsersCode("mine").describe([graph, parameter, nested])


def test_the_decorator_hashes_as_when_it_was_released():
    """A helper module that imports it may count as a whole."""
    assert UsersCode("mine").digest_of(episweep.model) == "2a612a24ffae"


def test_public_objects_hash_as_in_the_first_release():
    """In a fresh process: dill, which SALib imports, changes how Python pickles a graph."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply(hashes)
    assert found == [
        "a7f3de2c02445a2258048faa95f5bff1",
        "dba27ea05abe73903c6f9ee1f17d7f1b",
        "e909188ff43c5019168c675c587e4dec",
    ]
