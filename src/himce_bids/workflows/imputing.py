"""The steps that images and tables share, from settings to finished draws."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._version import __version__
from ..blocks.completion import Completion
from ..blocks.field import Field, Settings
from ..blocks.parallel import granted_cpus, workers
from ..engine.methods import choose_method
from ..engine.transforms import Support
from ..events import Events, log
from .options import Imputing, Progress, Resources

# A worker holds the interpreter, NumPy, SciPy and one patch.
WORKER_MB = 150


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


def cpu_count(resources: Resources) -> int:
    return resources.nprocs or granted_cpus()


def complete(field: Field, resources: Resources, progress: Progress, offset: float = 0) -> Completion:
    patches, start = len(field.plan.patches), time.monotonic()
    count = min(cpu_count(resources), max(patches, 1))
    scheduler = resources.dask_scheduler if patches else None
    with workers(count, scheduler) as mapper, progress("Imputing blocks", patches) as advance:
        field.impute(mapper, advance, offset)
    log.info(f"Imputed {patches} blocks in {time.monotonic() - start:.1f} s.")
    return Completion(field)
