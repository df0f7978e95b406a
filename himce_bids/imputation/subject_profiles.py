"""What the whole map says about each subject: noise level, roughness and likeness to others."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..engine.block import Block, observed_fit
from ..runtime.arrays import Array

# Each loading costs every column a degree of freedom, so a cohort of 20 carries no more.
MOST_LOADINGS = 4
# A column is background if its SD is under this share of the 90th percentile: a round figure between the two modes of
# an unmasked map.
FAINT = 0.2


@dataclass(frozen=True)
class Profile:
    """scales (n,), loadings (n, q), roughness (n,) as the log ratio of fine-scale to total spread, and the
    median SD of a column."""

    scales: Array
    loadings: Array
    roughness: Array
    spread: float = 1.0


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


def _loadings(residuals: Array, scales: Array) -> tuple[Array, Array]:
    """Factor model of the subjects' covariance over the map: unique scales (n,) and loadings (n, q)."""
    n = len(residuals)
    filled = np.nan_to_num(residuals)
    seen = np.maximum(np.isfinite(residuals).mean(1), 0.2)
    q, columns = min(MOST_LOADINGS, n // 5, min(filled.shape) - 1), filled.shape[1]
    gram = (filled @ filled.T if n <= columns else filled.T @ filled) / columns
    power, basis = linalg.eigh(gram, subset_by_index=(len(gram) - q - 1, len(gram) - 1))
    power, basis = power[:0:-1], basis[:, :0:-1]
    if n > columns:
        basis = filled @ basis / np.sqrt(np.maximum(power, 1e-30) * columns)
    rest = (np.trace(gram) - power.sum()) / (n - q)
    loadings = basis * np.sqrt(np.maximum(power - 1.5 * rest, 0)) / seen[:, None]
    unique = np.clip(1 - np.sum(loadings**2, axis=1), 0.25, 1)
    loadings = loadings[:, loadings.any(0)] * scales[:, None]
    level = np.exp(np.mean(np.log(unique)) / 2)
    return scales * np.sqrt(unique) / level, loadings / level


def profile(Y: Array, neighbours: Array | None, X: Array) -> Profile:
    """Describe subjects from sampled columns Y (n, s) and the column next to each (n, s).

    Give `neighbours` only for a map much larger than a patch. Loadings and roughness are estimated then;
    in a smaller one, a patch would count its own data twice.
    """
    n = len(Y)
    varying = Block(Y, X).varying()
    if varying.sum() < 2:
        return Profile(np.ones(n), np.empty((n, 0)), np.zeros(n))
    everything = Y[:, varying]
    if neighbours is not None:  # the faint background of an unmasked map says little about a subject's brain
        sd = np.nanstd(Y, axis=0)
        varying &= sd >= FAINT * np.quantile(sd[varying], 0.9)
    Y = Y[:, varying]
    centre, spread = np.nanmean(Y, axis=0), np.nanstd(Y, axis=0)
    scales = _scales((Y - centre) / spread, X)
    roughness, loadings = np.zeros(n), np.empty((n, 0))
    if neighbours is None:
        return Profile(scales, loadings, roughness)
    residuals = _residuals((Y - centre) / spread, X, scales)
    steps = _row_means(_residuals((Y - neighbours[:, varying]) / spread, X, scales) ** 2)
    total = _row_means(residuals**2)
    usable = (np.isfinite(residuals).sum(1) >= 50) & (steps > 0) & (total > 0)
    roughness[usable] = 0.5 * np.log(steps[usable] / total[usable])
    scales, loadings = _loadings(residuals, scales)
    typical = np.median(np.sqrt(np.nanmean(deviations(everything, scales) ** 2, axis=0)))
    return Profile(scales, loadings, roughness, float(typical))
