"""Other scripts get an installed font or one note, and a PDF has TrueType text."""

import re
import warnings
from functools import partial

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.t2CharStringPen import T2CharStringPen
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepWarning, plots
from episweep.analysis.plots import fonts
from episweep.analysis.plots.figures import Choices, draw
from episweep.analysis.plots.saving import rendered
from tests.analysis.plots.test_text import labelled

NAMES = ["休校", "対策"]


def write_font(file, family, letters, is_truetype=True):
    """In which each letter is a triangle."""
    pen = TTGlyphPen(None) if is_truetype else T2CharStringPen(1000, None)
    pen.moveTo((100, 0))
    pen.lineTo((500, 800))
    pen.lineTo((900, 0))
    pen.closePath()
    shape = pen.glyph() if is_truetype else pen.getCharString()
    glyphs = dict.fromkeys([".notdef", *(f"uni{ord(each):04X}" for each in letters)], shape)
    font = FontBuilder(1000, isTTF=is_truetype)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap({ord(each): f"uni{ord(each):04X}" for each in letters})
    if is_truetype:
        font.setupGlyf(glyphs)
    else:
        font.setupCFF(family, {"FullName": family, "FamilyName": family}, glyphs, {})
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family})
    font.setupOS2()
    font.setupPost()
    font.save(file)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A machine whose only fonts, besides matplotlib's own, are those in this folder."""
    manager = font_manager.fontManager
    own = [each for each in manager.ttflist if each.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    in_folder = partial(font_manager.findSystemFonts, [tmp_path])
    monkeypatch.setattr(font_manager, "findSystemFonts", in_folder)
    monkeypatch.setattr(fonts, "_noted", set())
    return tmp_path


@pytest.fixture(scope="module")
def cube():
    runs = episweep.simulate(labelled, label=NAMES, n=[1, 2], replicas=2, seed=1)
    return runs.assign_attrs(name="東京")


def test_a_font_that_has_the_letters_is_used_though_matplotlib_has_not_listed_it(
    cube, installed, caplog
):
    write_font(installed / "names.ttf", "Names", "".join(NAMES))
    write_font(installed / "city.ttf", "City", "東京")
    (installed / "damaged.ttf").write_text("no font")
    with warnings.catch_warnings(action="error"):  # matplotlib's, of a missing glyph, too
        for choices in (Choices(["peak"], x="label"), Choices(["peak"], columns=1)):
            (figure := draw(cube, "scan", choices)).draw_without_rendering()
        ax = plots.curves(cube.sel(n=1), "I", label="東", ax=Figure().add_subplot())
        ax.figure.draw_without_rendering()
    assert {b"Names", b"City"} <= set(
        re.findall(rb"/BaseFont /\w+\+(\w+)", rendered(figure, "pdf"))
    )
    assert not [each for each in caplog.records if each.name.startswith("matplotlib")]


def test_a_font_that_is_not_truetype_is_not_passed_off_as_one(cube, installed):
    write_font(installed / "curved.otf", "Curved", "".join(NAMES) + "東京", is_truetype=False)
    with pytest.warns(EpisweepWarning, match="Curved is not a TrueType font"):
        assert b"/FontFile2" not in rendered(draw(cube, "curves"), "pdf")


def test_without_such_a_font_one_note_says_what_to_install(cube, installed):
    with pytest.warns(EpisweepWarning, match="has 京 休.*fonts-wqy-microhei") as said:
        for kind in ("curves", "sizes"):
            rendered(draw(cube, kind), "png", 30)
    assert len(said) == 1


def test_latin_and_greek_need_no_search_and_a_pdf_has_truetype_text(monkeypatch):
    monkeypatch.setattr(fonts, "_fonts_with", lambda _: pytest.fail("it searched"))
    before = dict(matplotlib.rcParams)
    runs = episweep.simulate("sir-ode", beta=[0.2, 0.3], t_max=9).assign_attrs(name="Zürich")
    content = rendered(draw(runs, "scan", Choices(["peak"])), "pdf")
    assert b"/FontFile2" in content and b"/Type3" not in content
    assert dict(matplotlib.rcParams) == before
