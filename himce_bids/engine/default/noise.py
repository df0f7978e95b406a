"""Random numbers for many chains at once."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array

# One of fewer chains would lose too much of its own spread.
FEWEST_CENTRED = 19


class Noise:
    """With `shadow`, the last chain gets the numbers of the first.

    Normal numbers are centred over the chains. The draws then differ from each other as independent ones do, but their
    mean has almost no Monte Carlo error, which for 20 chains would add 2.5% to its error.
    """

    def __init__(self, rng: np.random.Generator, chains: int, shadow: bool = False) -> None:
        self.rng, self.chains, self.shadow = rng, chains, shadow
        self._stock = np.empty((chains, 0), np.float32)

    def _couple(self, values: Array) -> Array:
        if self.shadow:
            values[-1] = values[0]
        return values

    def _box_muller(self, size: int) -> Array:
        """In single precision, this is twice as fast as NumPy's own generator. It reaches 5.8 SDs."""
        radius, angle = self.rng.random((2, self.chains, (size + 1) // 2), np.float32)
        radius = np.sqrt(-2 * np.log(1 - radius))
        angle *= np.float32(2 * np.pi)
        values = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1)
        if self.chains > FEWEST_CENTRED:
            values -= values[: self.chains - self.shadow].mean(0)
        return self._couple(values)

    def normal(self, size: int, dtype: Any = np.float64) -> Array:
        """Standard normal numbers (chains, size). They are made in bulk, as many as fit a processor's cache."""
        if size > self._stock.shape[1]:
            self._stock = self._box_muller(max(size, 2**15 // self.chains))
        values, self._stock = self._stock[:, :size], self._stock[:, size:]
        return values.astype(dtype, copy=False)

    def chi(self, df: Array) -> Array:
        """Chi variates (len(df), chains)."""
        return self._couple(np.sqrt(self.rng.chisquare(df, (self.chains, len(df))))).T

    def bartlett(self, size: int, df: float) -> Array:
        """Lower factors (chains, size, size) of standard Wishart matrices."""
        factors = np.zeros((self.chains, size, size))
        factors[:, np.tri(size, k=-1, dtype=bool)] = self.normal(size * (size - 1) // 2)
        factors[:, np.eye(size, dtype=bool)] = self.chi(df - np.arange(size)).T
        return factors
