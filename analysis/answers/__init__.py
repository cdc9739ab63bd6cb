"""What a cube, a fit or a forecast comes to, and what its symbols mean, as plain text."""

from episweep.analysis.answers.cubes import answer_of_cube
from episweep.analysis.answers.fits import answer_of_fit
from episweep.analysis.answers.forecasts import answer_of_forecast
from episweep.analysis.answers.meanings import glossary
from episweep.analysis.interface.answers import Answer

__all__ = ["Answer", "answer_of_cube", "answer_of_fit", "answer_of_forecast", "glossary"]
