"""Which of a cube's analyses gives its answer."""

from episweep.analysis.indexing.selection import point_count
from episweep.analysis.interface.answers import Answer
from episweep.analysis.overview import PointResults
from episweep.common.numbers import plural


def answer_of_cube(results: PointResults) -> Answer:
    cube = results.cube
    return Answer(f"A sweep of {cube.attrs['model']} at {plural(point_count(cube), 'point')}.")
