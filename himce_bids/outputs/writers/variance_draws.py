"""Tie a series' variance draws to the effects that were written before them."""

import numpy as np

from ...inputs.bids.cohort import Cohort
from ...inputs.bids.variances import learn_coupling
from ...runtime.arrays import Array
from ..folder.copies import Copies


class VarianceDraws:
    def __init__(self, cohort: Cohort, at: int, copies: Copies) -> None:
        assert cohort.effects is not None
        self.cohort, self.copies, self.effect, variance = cohort, copies, cohort.effects.parts[at], cohort.parts[at]
        self.coupling = learn_coupling(cohort.effects, self.effect, cohort, variance)
        self.ranges = {subject: (scan.low, scan.high) for subject, scan in variance.scans.items()}
        self.widest = min(low for low, _ in self.ranges.values()), max(high for _, high in self.ranges.values())

    def tied(self, i: int, locations: Array, draws: Array) -> Array:
        """No draw leaves the range of the subject's observed variances: a tiny one would outweigh the cohort."""
        subject = self.cohort.subjects[i]
        if not len(locations):
            return draws
        effects = self.copies.draws_at(self.effect.files[subject], self.cohort.space, locations)
        limits = self.ranges.get(subject, self.widest)
        return np.clip(self.coupling.apply(i, locations, effects, np.clip(draws, *limits)), *limits)
