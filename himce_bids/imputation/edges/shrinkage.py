"""Empirical-Bayes posteriors for many noisy estimates of one kind."""

import numpy as np
from scipy import sparse

from ...runtime.arrays import Array

# Possible true effects: none, or from a loss that only a positive map shows up to a gross one.
EFFECTS = np.r_[0, np.geomspace(0.002, 100, 33)]
# Standard errors come from about ten other subjects, and real maps have heavy tails.
DEGREES_OF_FREEDOM = 7
# A prior takes the whole cohort for so many estimates of the same subject or zone.
COHORT = 8.0
# Stopping early keeps the priors smooth (Laird and Louis 1991); in the end each would be a few spikes.
ROUNDS = 10


def posterior(estimates: Array, errors: Array, groups: Array) -> Array:
    """Probabilities (estimates, EFFECTS), under priors that are learned without a form (Kiefer and Wolfowitz 1956).

    An estimate's prior is the sum of the posteriors of the others that share one of its `groups` (kinds, estimates), of
    the cohort's mean posterior, and of a belief in no effect. So the cohort may hold any mixture of pipelines, and a
    lone estimate cannot vouch for itself. One with an infinite error gets its prior, and adds nothing to the others'.
    """
    known = np.isfinite(errors)[:, None]
    variance = np.where(known, errors[:, None], 1) ** 2 + ((EFFECTS[2] / EFFECTS[1] - 1) / 2 * EFFECTS) ** 2
    squares = (estimates[:, None] - EFFECTS) ** 2 / (DEGREES_OF_FREEDOM * variance)
    likelihood = np.where(known, (1 + squares) ** (-(DEGREES_OF_FREEDOM + 1) / 2) / np.sqrt(variance), 1).astype("f4")
    members = [sparse.csr_array((known[:, 0].astype("f4"), (own, range(len(own))))) for own in groups]
    prior = sceptic = ((EFFECTS == 0) + 0.1 / len(EFFECTS)).astype("f4")
    weight = min(COHORT / max(int(known.sum()), 1), 1)
    for _ in range(ROUNDS):
        joint = prior * likelihood
        found = joint / joint.sum(1, keepdims=True)
        totals = sum((member @ found)[own] for member, own in zip(members, groups, strict=True))
        prior = sceptic + np.maximum(totals + weight * (known.T @ found) - (len(groups) + weight) * found * known, 0)
    return found
