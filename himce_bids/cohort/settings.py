"""The checked settings that images, tables and arrays share."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .._version import __version__
from ..engine.methods import Method, choose_method
from ..engine.transforms import Support
from ..runtime.events import Events
from ..runtime.options import Imputing


@dataclass(frozen=True)
class Settings:
    method: Method
    m: int = 20
    seed: int = 0
    support: Support = Support()  # noqa: RUF009
    validate: bool = True
    screen: bool = False

    @property
    def calibrated(self) -> bool:
        """Matched draws are observed values, which rescaling would spoil."""
        return self.method.is_default and self.method.options.calibrate and not self.support.donors


def settings_for(options: Imputing) -> Settings:
    bounds = (options.bounds[0], options.bounds[1]) if options.bounds else (-np.inf, np.inf)
    return Settings(
        choose_method(options.method, options.method_options),
        options.imputations,
        options.random_seed,
        Support(options.transform, bounds, options.pmm),
    )


def with_known_bounds(
    settings: Settings, known: tuple[float, float] | None, low: float, high: float, events: Events
) -> Settings:
    """Keep draws in the range of a known type of map, whose observed values span `low` to `high`."""
    if known is None:
        return settings
    # Resampling overshoots a little. Values far outside mean other units, or a standardised map.
    slack = 0.25 * (high - low)
    if low < known[0] - slack or high > known[1] + slack:
        events.warn(
            f"Such maps should lie in {known[0]:g} to {known[1]:g}, but these span {low:.3g} to {high:.3g}, "
            "so draws are not bounded. Set limits with --bounds."
        )
        return settings
    limits = f"between {known[0]:g} and {known[1]:g}" if np.isfinite(known[1]) else f"at {known[0]:g} or above"
    events.note(f"Draws are kept {limits}, the range of this type of map.")
    return replace(settings, support=replace(settings.support, bounds=known))


def identity_of(settings: Settings, options: Imputing) -> dict[str, Any]:
    """The settings that change values."""
    chosen = {key: value for key, value in asdict(options).items() if key != "method_option"}
    return chosen | {
        "version": __version__,
        "bounds": [str(limit) for limit in options.bounds or ()],
        "method_options": asdict(settings.method.options),
    }
