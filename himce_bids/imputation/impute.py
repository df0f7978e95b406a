"""Impute a cohort."""

from ..runtime.events import Progress
from ..runtime.options import Resources
from ..runtime.parallel import cpu_count, workers
from .cohort_draws import CohortDraws
from .completion import Completion


def complete(cohort_draws: CohortDraws, resources: Resources, progress: Progress, offset: float = 0) -> Completion:
    patches = len(cohort_draws.plan.patches)
    count = min(cpu_count(resources), max(patches, 1))
    scheduler = resources.dask_scheduler if patches else None
    with workers(count, scheduler) as mapper, progress("Imputing blocks", patches) as advance:
        cohort_draws.impute(mapper, advance, offset)
    return Completion(cohort_draws)
