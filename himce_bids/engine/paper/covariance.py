"""The paper's covariance plug-ins. Equation labels are the paper's."""

import numpy as np

from ...runtime.arrays import Array

# lambda_EB = 1/k^2 - 3 is negative for very unequal correlations and infinite for equal ones.
LAMBDA_BOUNDS = (1e-2, 1e6)


def hypergeometric(a: float, b: float, c: float, z: Array, terms: int = 25) -> Array:
    """The first `terms` terms of the Gauss series 2F1(a, b; c; z), by Horner's rule."""
    total = np.ones_like(z, dtype=float)
    for j in range(terms - 2, -1, -1):
        total = 1 + (a + j) * (b + j) / ((c + j) * (j + 1)) * z * total
    return total


def nearest_positive_definite(matrix: Array) -> Array:
    """The closest symmetric matrix, in Frobenius norm, with eigenvalues of at least 1e-8 of the largest."""
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(values, 1e-8 * values[-1])) @ vectors.T
    return matrix


def empirical_bayes_mode(residuals: Array, terms: int = 25, scatter: bool = False) -> Array:
    """(lambda Z + S) / (lambda + n + 2p + 2), with the constant-correlation target Z (eq:eb_mode_hima).

    S is the sample covariance, as printed, or with `scatter` the n - 1 times larger scatter matrix.
    """
    n, p = residuals.shape
    covariance = np.atleast_2d(np.cov(residuals, rowvar=False))
    sd = np.sqrt(covariance.diagonal())
    common, weight = 0.0, LAMBDA_BOUNDS[0]
    if p > 1:
        r = np.clip((covariance / np.outer(sd, sd))[np.triu_indices(p, 1)], -1, 1)
        rest = 1 - r**2
        alpha = r * hypergeometric(0.5, 0.5, (n - 1) / 2, rest, terms)
        beta = 1 - (n - 2) / (n - 1) * rest * hypergeometric(1, 1, (n + 1) / 2, rest, terms)
        common = float(np.clip(alpha.mean(), -0.999 / (p - 1), 0.999))
        k2 = np.mean(beta - 2 * alpha * common + common**2) / (1 - common**2) ** 2
        weight = float(np.clip(1 / max(k2, 1e-12) - 3, *LAMBDA_BOUNDS))
    target = np.outer(sd, sd) * (common + (1 - common) * np.eye(p))
    sample = covariance * (n - 1) if scatter else covariance
    return nearest_positive_definite((weight * target + sample) / (weight + n + 2 * p + 2))


def ledoit_wolf_weight(residuals: Array) -> float:
    """Ledoit and Wolf's (2004) weight on the scaled identity, for residuals with mean zero."""
    n, p = residuals.shape
    sample = residuals.T @ residuals / n
    distance = np.sum((sample - np.trace(sample) / p * np.eye(p)) ** 2)
    error = (np.sum(np.sum(residuals**2, axis=1) ** 2) / n - np.sum(sample**2)) / n
    return float(np.clip(error / distance, 0, 1)) if distance > 0 else 1.0


def shrink(residuals: Array, weight: float) -> Array:
    """(1 - weight) S + weight * trace(S) / p * I, with S = E'E / n (eq:shrink)."""
    n, p = residuals.shape
    sample = residuals.T @ residuals / n
    return (1 - weight) * sample + weight * np.trace(sample) / p * np.eye(p)
