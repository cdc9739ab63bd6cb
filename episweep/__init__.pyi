# The public names, and the module of each. docs/reference/interface.md explains them.
from episweep import plots as plots
from episweep.analysis.calibration.result import Fit as Fit
from episweep.analysis.growth.fitting import Growth as Growth, growth as growth
from episweep.analysis.growth.waves import waves as waves
from episweep.analysis.overview import table as table
from episweep.analysis.readers.cases import read_cases as read_cases
from episweep.errors import EpisweepError as EpisweepError, EpisweepWarning as EpisweepWarning
from episweep.kernels.interface.graph import Graph as Graph
from episweep.kernels.interface.model import Model as Model, model as model
from episweep.kernels.interface.parameters import Parameter as Parameter
from episweep.kernels.models.brownian.formulas import (
    infection_probability as infection_probability,
    survival_distance as survival_distance,
)
from episweep.kernels.models.network import barabasi_albert as barabasi_albert
from episweep.sweeps.fits.likelihood import likelihood as likelihood
from episweep.sweeps.fits.run import fit as fit
from episweep.sweeps.forecasts.run import forecast as forecast
from episweep.sweeps.running.analysed_sweeps import (
    optimum as optimum,
    scaling as scaling,
    sensitivity as sensitivity,
    threshold as threshold,
)
from episweep.sweeps.running.analyses import (
    compare as compare,
    exponents as exponents,
    summary as summary,
)
from episweep.sweeps.running.run import run as run
from episweep.sweeps.running.simulate import simulate as simulate
from episweep.tracking.cubes.reading import open_cube as open_cube
from episweep.tracking.fits.results import open_fit as open_fit
from episweep.viewer.replay import replay as replay

__version__: str
