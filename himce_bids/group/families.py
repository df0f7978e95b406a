"""One correction for several contrasts or series."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.permutation import Maxima
from ..runtime.arrays import Array
from .analysis import GroupAnalysis
from .fit import GroupFit
from .permutation import Permuted


@dataclass(frozen=True)
class ContrastTest:
    """Contrast number `at` of an analysis, with the `others` of its family."""

    analysis: GroupAnalysis
    fitted: GroupFit
    at: int
    permuted: Permuted | None
    others: Sequence["ContrastTest"] = ()

    def other_p(self, shift: float | None = None, rois: bool = False) -> Array:
        """At their locations, perhaps under a shift, or in their ROIs."""
        results = (
            (own.fitted.rois if rois else own.fitted.maps if shift is None else own.fitted.shifts[shift])[own.at]
            for own in self.others
        )
        return np.concatenate([[], *(result.p for result in results)])


def in_families(tests: Sequence[ContrastTest], over: Sequence[str]) -> list[ContrastTest]:
    """Each shuffle's maxima become those over the whole family."""
    families, joined = defaultdict(list), []
    keys = [
        ("series" in over or own.analysis.key, "contrasts" in over or own.analysis.contrasts[own.at].name)
        for own in tests
    ]
    for key, test in zip(keys, tests, strict=True):
        families[key].append(test)
    for key, test in zip(keys, tests, strict=True):
        permuted, members = test.permuted, [own.permuted for own in families[key] if own.permuted]
        if permuted:
            maxima, rois = (Maxima(*np.max([getattr(own, name) for own in members], 0)) for name in ("maxima", "rois"))
            permuted = replace(permuted, maxima=maxima, rois=rois)
        joined.append(replace(test, permuted=permuted, others=[own for own in families[key] if own is not test]))
    return joined
