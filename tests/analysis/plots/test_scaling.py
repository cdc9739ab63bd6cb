"""The figures of a collapse, of the distribution of sizes, and of decay."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError, plots
from episweep.analysis.plots.figures import draw
from tests.analysis.exponents.test_decay import falling
from tests.analysis.scaling import known
from tests.analysis.scaling.test_collapse import SMALL


@pytest.fixture(scope="module")
def sizes():
    return known.percolation_sizes(2, **SMALL, replicas=1500)


def axes():
    return Figure().add_subplot()


def scatter_of(ax):
    """Of the logarithms of all lines' points, round one smooth curve."""
    x, y = np.vstack([bars.lines[0].get_xydata() for bars in ax.containers]).T
    return np.std(np.log(y) - np.polyval(np.polyfit(x, np.log(y), 4), x))


def test_the_curves_fall_on_one_only_once_they_are_collapsed(sizes):
    raw, collapsed = draw(sizes, "collapse").axes
    assert scatter_of(collapsed) < 0.05 < 0.5 < scatter_of(raw)
    assert collapsed.get_legend_handles_labels()[1] == ["L = 8", "L = 16", "L = 32"]
    assert scatter_of(plots.collapse(sizes, raw=True, ax=axes())) == scatter_of(raw)


def test_without_a_collapse_the_figure_says_why(sizes):
    raw, collapsed = draw(sizes.isel(beta=[0, 1]), "collapse").axes
    assert raw.containers and "No collapse" in collapsed.texts[0].get_text()


def test_sizes_are_in_people_and_their_chances_are_right(sizes):
    ax = plots.size_distribution(sizes, "beta", ax=axes())
    *each_size, law = ax.lines
    assert len(each_size) == 3 and "β = 0.5," in ax.get_title("left")
    for line in each_size:  # a case is alone if none of four neighbours is infected
        assert line.get_xydata()[0] == pytest.approx([1, 1 / 16], abs=0.02)
    tau = episweep.scaling(sizes)["size_exponent"].item()
    assert np.polyfit(*np.log(law.get_xydata()).T, 1)[0] == pytest.approx(1 - tau)
    with pytest.raises(EpisweepError, match="no threshold at which"):
        plots.size_distribution(sizes.isel(beta=[0, 1]), "beta")


def test_decay_is_drawn_with_its_law():
    cube = falling(lambda t: (1 + t) ** -0.451)
    curve, law = plots.decay(cube, ax=axes()).lines
    assert curve.get_ydata()[0] == pytest.approx(2**-0.451, rel=0.01)
    assert np.polyfit(*np.log(law.get_xydata()).T, 1)[0] == pytest.approx(-0.451, abs=0.01)
