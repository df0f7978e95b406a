"""How far spoiled values that were kept can move a test."""

import numpy as np

from ..inference.designs import Design
from ..runtime.arrays import Array

# A shift of half a standard error raises false positives at p < 0.05 to 8%, and a variance that is 1.4 times what
# the test assumes raises them to 10%.
SHIFT, INFLATION = 0.5, 1.4
# How much noise a rim adds to a voxel is not measured, so the variance is taken to be that of doubled noise.
NOISY_VARIANCE = 4.0


class RimBias:
    """Adds up, subject by subject, what kept rims do to one contrast (q, k) at `size` locations."""

    def __init__(self, design: Design, contrast: Array, size: int) -> None:
        self.weights = np.linalg.qr(design.basis @ (contrast @ design.to_slopes).T)[0]
        self.shift, self.noisy = np.zeros((len(contrast), size)), np.zeros((2, size))

    def add(self, subject: int, locations: Array, error: Array, noisy: bool) -> None:
        """`error` is the expected difference of the subject's values from sound ones."""
        weights = self.weights[subject]
        self.shift[:, locations] += weights[:, None] * error
        if noisy:
            self.noisy[:, locations] += np.array([[np.mean(weights**2)], [1 / len(self.weights)]])

    def at_risk(self, variance: Array) -> Array:
        """Where the estimate moves by SHIFT standard errors, or noise falls mostly on the subjects who decide it.

        `variance` (size,) is the residual variance.
        """
        real, assumed = 1 + (NOISY_VARIANCE - 1) * self.noisy
        return (np.sum(self.shift**2, axis=0) > SHIFT**2 * variance) | (real > INFLATION * assumed)
