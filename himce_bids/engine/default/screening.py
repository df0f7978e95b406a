"""Find the few observed cells that would throw a row's conditional law off.

Under a smooth kernel, a gap is extrapolated from small differences between its neighbours, so one spike beside it
is magnified many times over. A cell is ignored if the row's other cells predict it far worse than they do each other.
"""

import numpy as np

from ...runtime.arrays import Array
from .conditionals import Conditional

# In robust SDs of the row's own leave-one-out residuals. A few in 1,000 cells of real maps pass it.
SPIKE = 7.0
# A row may have one spike in so many cells. More are a spoiled rim or a rough subject, and fewer give no robust SD.
CELLS_PER_SPIKE = 30


def spikes(conditional: Conditional, residuals: Array, suspects: Array) -> list[int]:
    """Which `suspects` (columns,) of one row to ignore, worst first.

    With P the precision of the observed cells, cell j has the standardised leave-one-out residual (P r)_j / sqrt(P_jj).
    Each spike is taken out of P before the next is sought, since it also makes its sound neighbours look wrong.
    """
    if not (most := np.count_nonzero(suspects) // CELLS_PER_SPIKE):
        return []
    pull, diagonal = conditional.observed_precision_times(residuals), conditional.observed_precision_diagonal()
    suspects, removed = suspects.copy(), np.empty((0, len(pull)))
    found: list[int] = []
    while len(found) < most:
        columns = np.flatnonzero(suspects & (diagonal > 0))
        sizes = abs(pull[columns]) / np.sqrt(diagonal[columns])
        if 2 * np.count_nonzero(SPIKE * 1.4826 * sizes < sizes.max()) <= len(sizes):  # the median, without sorting
            break
        worst = int(columns[sizes.argmax()])
        row = conditional.observed_precision_times(np.eye(1, len(pull), worst)[0]) - removed[:, worst] @ removed
        row /= np.sqrt(diagonal[worst])
        pull -= row * pull[worst] / np.sqrt(diagonal[worst])
        diagonal -= row**2
        removed, suspects[worst] = np.vstack([removed, row]), False
        found.append(worst)
    return found
