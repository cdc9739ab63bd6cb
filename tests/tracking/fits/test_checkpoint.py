"""The checkpoint on its own. tests/sweeps/fits/test_resuming.py kills real commands."""

from contextlib import suppress

import numpy as np
import pytest

from episweep.tracking.fits import checkpoint
from episweep.tracking.fits.checkpoint import FAULT, checkpoint_for

ROOTS = np.sqrt(np.arange(10.0) - 1j).real


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.checkpoint"


def computed_in(file, settings="a", request=1, failing=None):
    """The rows that one run computes. It is interrupted at its end, so its checkpoint stays."""
    computed, found = [], np.zeros(10)

    def compute(wanted):
        for k in wanted.tolist():
            computed.append(k)
            yield np.array([k]), {"x": ROOTS[[k]]} | ({FAULT: "lost"} if k == failing else {})

    with suppress(KeyboardInterrupt), checkpoint_for(str(file.with_suffix("")), settings) as kept:
        for rows, results in kept.parts(request, 10, compute):
            found[rows] = results["x"]
        raise KeyboardInterrupt
    assert (found == ROOTS).all()
    return computed


def test_only_the_same_request_under_the_same_settings_is_replayed(file):
    assert [len(computed_in(file, failing=3)), computed_in(file), computed_in(file)] == [
        10,
        [3],
        [],
    ]
    assert len(computed_in(file, request=2)) == len(computed_in(file, settings="b")) == 10


def test_a_file_that_is_cut_short_anywhere_gives_what_it_still_holds(file):
    computed_in(file)
    content = file.read_bytes()
    for length in range(0, len(content), 7):
        file.write_bytes(content[:length] + b"\0\xff")
        assert len(computed_in(file)) == 10 - max(content[:length].count(b"\n") - 1, 0)


def test_its_size_is_bounded(file, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LARGEST", 500)
    computed_in(file)
    assert file.stat().st_size < 550 and 0 < len(computed_in(file)) < 10


def test_a_finished_part_replaces_the_evaluations_that_led_to_it(file):
    def outer(wanted):
        for k in wanted.tolist():
            list(kept.parts(("inner", k), 1, lambda rows: [(rows, {"inner": 1})]))
            yield np.array([k]), {"outer": 1}

    with checkpoint_for(str(file.with_suffix(""))) as kept:
        list(kept.parts("outer", 3, outer))
        kept.save()
        assert (file.read_text().count("outer"), file.read_text().count("inner")) == (3, 0)
    assert not file.exists()
