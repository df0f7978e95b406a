"""A checked cohort: its subjects, their data and gaps, and what is to be imputed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from ..inference.dependence import Dependence
from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, some
from ..runtime.events import Events
from ..spaces.space import Atlas
from .coverage import Reason, classify, in_model
from .measure import UNBOUNDED, Measure
from .settings import Settings

if TYPE_CHECKING:
    from .design.participants import Participants

M = TypeVar("M", bound=Measure, covariant=True)


@dataclass(eq=False)
class Cohort(Generic[M]):
    """What is imputed together: one measure, with a row for each subject or visit. X is the imputation's design.

    Only `allowed` locations are modelled, and only `chosen` ones imputed, if at least `floor` subjects have them.
    `rims` is the option of that name, for data that can have rims. `basis` is that of `Block`.
    """

    measure: M
    atlas: Atlas
    X: Array
    settings: Settings
    events: Events
    covariates: Sequence[str] = ()
    participants: "Participants | None" = None
    allowed: Array | np.bool = np.True_
    chosen: Array | np.bool = np.True_
    floor: int = 0
    rims: str | None = None
    basis: Array | None = None
    dependence: Dependence | None = None
    prefix: str = ""  # of the subjects' labels, wherever users read them

    def __post_init__(self) -> None:
        self.space, self.dtype, self.subjects = self.measure.space, self.measure.dtype, self.measure.subjects
        self.floor = self.floor or max(limits.OBSERVED, self.X.shape[1] + 3)
        self.measure.check(self.settings.support)
        self.bounds = self._known_bounds()
        self._classify(self.measure)
        if self.dependence and not self.settings.method.is_default:
            self.events.warn(
                f"The method {self.settings.method.name} takes related rows for independent, unless one is wholly "
                "absent."
            )
        self.events.note(
            f"Each {self.space.unit} is imputed if at least {self.settings.min_coverage:.0%} of subjects, and no fewer "
            f"than {self.floor}, have it."
        )

    def _known_bounds(self) -> Array:
        """The range (2, locations) of a known kind of measure. Values outside it mean other units, or z scores."""
        first, (low, high) = self.measure, np.array(self.measure.span)
        known = np.reshape(first.known if self.settings.known_bounds else UNBOUNDED, (2, -1))
        slack = first.overshoot * (high - low)
        beyond = (low < known[0] - slack) | (high > known[1] + slack)
        if beyond.any():
            at = beyond.argmax()
            least, most, lowest, highest = (np.broadcast_to(end, beyond.shape)[at] for end in (*known, low, high))
            self.events.warn(
                f"{first.name_at(at)} should lie in {least:g} to {most:g}, by its name, but spans {lowest:.3g} to "
                f"{highest:.3g}. Draws of such measures are not bounded; set limits with --bounds."
            )
        bounds = np.where(beyond, np.reshape(UNBOUNDED, (2, 1)), known)
        if np.isfinite(bounds).any():
            limits = np.unique(bounds[:, np.isfinite(bounds[0])], axis=1).T
            words = {
                f"between {min(least, 0):g} and {most:g}" if np.isfinite(most) else "above 0" for least, most in limits
            }
            self.events.note(f"Draws are kept {' or '.join(sorted(words))}, where that is the range of the measure.")
        self._check_bounds(np.atleast_1d(low), np.atleast_1d(high), slack)
        return np.broadcast_to(bounds, (2, self.space.size))

    def _check_bounds(self, low: Array, high: Array, slack: Array) -> None:
        least, most = self.settings.support.bounds
        wholly, partly = (low > most) | (high < least), (low < least - slack) | (high > most + slack)
        if partly.any() or wholly.any():
            at = int(np.argmax(2 * wholly + partly))
            text = (
                f"The values of {self.measure.name_at(at)} span {low[at]:.4g} to {high[at]:.4g}, but --bounds "
                f"keeps draws in {least:g} to {most:g}. Give bounds in the data's units."
            )
            if wholly.any():
                raise DataError(text)
            self.events.warn(text)

    def _classify(self, part: Measure) -> None:
        share, allowed = self.settings.min_coverage, self.allowed & ~self.atlas.wall
        reasons = classify(
            part.observed, len(part.subjects), share * np.mean(~part.absent), self.floor, allowed, self.chosen
        )
        if lost := np.count_nonzero(in_model(reasons) & ~part.room):
            self.events.warn(
                f"{lost:,} voxels of {part.name} are not imputed, as they lie beyond some maps' bounding boxes "
                "and each output keeps its input's extent. To recover them, pad those maps to the common box."
            )
        reasons[~part.room & (part.observed > 0)] = Reason.CROPPED
        part.reasons, part.locations = reasons, np.flatnonzero(in_model(reasons))
        if len(thin := np.flatnonzero((reasons == Reason.IMPUTED) & (part.observed < limits.OBSERVED))):
            names = some(dict.fromkeys(map(part.name_at, thin.tolist())))
            self.events.warn(f"Fewer than {limits.OBSERVED} subjects have {names}, so its draws are mere guesses.")
        if not len(part.locations):
            raise DataError(
                f"No {self.space.unit} of {part.name} is seen in {self.floor} subjects and in a share of {share:g} of "
                f"them{' inside --mask' * (not self.allowed.all())}. Check that the subjects' data are aligned, use "
                "fewer covariates, or lower --min-coverage."
            )

    @property
    def has_visits(self) -> bool:
        return self.participants is not None and self.participants.visits is not None
