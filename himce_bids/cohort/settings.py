"""The checked settings that images, tables and arrays share."""

from dataclasses import asdict, dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from .._version import __version__
from ..engine.methods import Method, choose_method
from ..engine.transforms import Support
from ..runtime.options import Imputing


class Purpose(IntEnum):
    """Each has a random stream of its own."""

    BLOCKS, HOLDOUT, CALIBRATION, FOLDS, SUBJECT_EFFECTS, EDGE_NOISE, ABSENT_ROWS, COVARIATES, KINDS = range(9)


@dataclass(frozen=True)
class Settings:
    method: Method
    m: int = 20
    seed: int = 0
    support: Support = Support()  # noqa: RUF009
    validate: bool = True
    screen: bool = True
    min_coverage: float = 0.5
    known_bounds: bool = True
    one_block: bool = False
    rescale: bool = True
    stream: int = 0  # tells apart the cohorts of one run that must not share random numbers

    def sequence(self, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.stream, *key))

    def random(self, purpose: Purpose) -> np.random.Generator:
        return np.random.default_rng(self.sequence(purpose))

    @property
    def calibrated(self) -> bool:
        """Matched draws are observed values, which rescaling would spoil."""
        return self.rescale and self.method.is_default and self.method.options.calibrate and not self.support.donors


def settings_for(options: Imputing) -> Settings:
    bounds = (options.bounds[0], options.bounds[1]) if options.bounds else (-np.inf, np.inf)
    return Settings(
        choose_method(options.method, options.method_options),
        options.imputations,
        options.random_seed,
        Support(options.transform, bounds, options.pmm),
        min_coverage=options.min_coverage,
        known_bounds=options.bounds is None,
    )


def identity_of(options: Imputing) -> dict[str, Any]:
    """The settings that change values."""
    chosen = {key: value for key, value in asdict(options).items() if key != "method_option"}
    return chosen | {
        "version": __version__,
        "bounds": [str(limit) for limit in options.bounds or ()],
        "method_options": asdict(settings_for(options).method.options),
    }
