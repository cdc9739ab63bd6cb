"""How long outbreaks last."""

import numpy as np

from episweep.analysis.interface.analysis import PointAnalysis, Quantity
from episweep.analysis.interface.estimates import Estimate, mean_of


class Duration(PointAnalysis):
    name = "duration"
    title = "How long outbreaks last"
    quantities = {"duration": Quantity("time of the last case", symbol="lasts")}
    reads = ("I",)

    def estimate(self, block):
        times = block["time"].values

        def at_point(batches):
            last = np.concatenate([np.where(b["I"] > 0, times, 0).max(axis=1) for b in batches])
            is_cut = (last == times[-1]).any()
            found = Estimate(reason="some go on past t_max") if is_cut else mean_of(last)
            return {"duration": found, "replicas": len(last)}

        return self.point_by_point(block, at_point)
