"""Each subject's level of noise, from the whole map."""

import numpy as np
from scipy import special

from ..engine.block import Block, observed_fit, standardise
from ..runtime.arrays import Array

# A column is background if its SD is under this share of the 90th percentile: a round figure between the two modes of
# an unmasked map.
FAINT = 0.2


def faint(sizes: Array) -> Array:
    return sizes < FAINT * np.quantile(sizes[sizes > 0], 0.9)


def deviations(Y: Array, scales: Array) -> Array:
    """Differences from each column's weighted mean, in units of the subject's scale."""
    weights = np.isfinite(Y) / scales[:, None] ** 2
    return (Y - np.nansum(Y * weights, axis=0) / weights.sum(0)) / scales[:, None]


def _row_means(values: Array) -> Array:
    return np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(1), 1)


def _independent_columns(residuals: Array) -> float:
    """p^2 / sum of squared correlations, estimated without bias from products of different rows."""
    rows = np.nan_to_num(residuals[:300])
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    n = len(unit)
    overlap = (np.sum((unit @ unit.T) ** 2) - np.sum(unit**2)) / (n * (n - 1)) - 1 / (n - 1) ** 2
    return float(np.clip(1 / max(overlap, 1e-9), 1, residuals.shape[1]))


def _residuals(Y: Array, X: Array, scales: Array) -> Array:
    """Studentised residuals of the weighted fit, with mean square 1 in every column."""
    weighted = Y / scales[:, None]
    fitted, leverage = observed_fit(weighted, X / scales[:, None], np.full(X.shape[1], 1e-6))
    residuals = np.where(leverage < 0.98, weighted - fitted, np.nan) / np.sqrt(np.maximum(1 - leverage, 0.02))
    return residuals / np.sqrt(np.maximum(_row_means(residuals.T**2), 1e-24))


def _scales(Y: Array, X: Array) -> Array:
    """Scales shrunk towards 1 as far as chance can explain their spread.

    A subject's mean square is taken as chi-square on its count of independent columns, whose log has a known
    bias and variance. With few cells per subject, only spread beyond two standard errors counts: false scales
    would feed on themselves, as a subject that seems quiet gains weight in the fit and then seems quieter.
    """
    logs = np.zeros(len(Y))
    for _ in range(6):
        residuals = _residuals(Y, X, np.exp(logs))
        share = np.isfinite(residuals).mean(1)
        if (share > 0).sum() < 3:
            break
        cells = np.maximum(share * residuals.shape[1], 1)
        half = np.clip(_independent_columns(residuals) * np.sqrt(share), 1, cells) / 2
        raw = logs + 0.5 * (np.log(np.maximum(_row_means(residuals**2), 1e-4) * half) - special.digamma(half))
        raw = np.where(share > 0, raw - raw[share > 0].mean(), 0)
        noise, weights = special.polygamma(1, half) / 4, share**2 / np.sum(share**2)
        error = np.sqrt(2) * np.linalg.norm(weights * special.polygamma(1, cells / 2) / 4)
        real = max(weights @ (raw**2 - noise) - 2 * error, 0)
        previous, logs = logs, raw * real / (real + noise)
        if abs(logs - previous).max() < 0.02:
            break
    return np.exp(logs)


def subject_scales(Y: Array, X: Array, is_map: bool) -> Array:
    """From sampled columns Y (n, s). The faint background of an unmasked map says little about a subject's brain."""
    varying = Block(Y, X).varying()
    if varying.sum() < 2:
        return np.ones(len(Y))
    return _scales(standardise(Y[:, varying & ~(faint(np.nanstd(Y, axis=0)) & is_map)])[0], X)
