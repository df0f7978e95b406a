"""Empirical-Bayes posteriors for noisy estimates that resemble their neighbours' in two ways."""

import numpy as np
from scipy import sparse, special

from ...runtime.arrays import Array

# Possible true effects: 0, then from 0.1 up to 100 on either side, each 1.4 times the last.
_SIZES = 0.1 * 1.4 ** np.arange(22)
EFFECTS = np.r_[-_SIZES[:8][::-1], 0, _SIZES]
# Standard errors come from about ten controls, and real maps have heavy tails.
DEGREES_OF_FREEDOM = 7
# What a prior is made of, counted in estimates: a belief in no effect, room for any effect, the whole cohort,
# and each other estimate of the same zone. One of the same subject counts 1.
NO_EFFECT, ANY_EFFECT, COHORT, SAME_ZONE = 1.5, 0.05, 8.0, 0.5
# A zone's estimates together count for no more than this, so that a large cohort does not drown out the subject.
MOST_ZONE = 6.0
# The chance that a zone has an effect although its subject's pipeline is sound.
STRAY = 0.03
# Zones that cut through one hole err together, so a subject's zones count for about half as many independent ones.
INDEPENDENCE = 0.5
# The prior count of affected subjects, and of sound ones: most cohorts come from one pipeline.
LONE_SUBJECT = 0.1
# A budget of time for the fixed-point iteration.
ROUNDS = 30


def _likelihood(estimates: Array, errors: Array) -> Array:
    """Student's t density (units, effects), up to a factor; flat where the error is infinite."""
    known = np.isfinite(errors)
    variance = np.where(known, errors, 1)[:, None] ** 2 + (0.2 * EFFECTS) ** 2  # 0.2 is half the grid's spacing
    squares = (estimates[:, None] - EFFECTS) ** 2 / (DEGREES_OF_FREEDOM * variance)
    return np.where(known[:, None], (1 + squares) ** (-(DEGREES_OF_FREEDOM + 1) / 2) / np.sqrt(variance), 1)


def chance_above(threshold: float, estimates: Array, errors: Array, subject: Array, zone: Array) -> Array:
    """The posterior probability (units,) that each true effect exceeds `threshold`.

    A subject is either sound, with hardly any effect, or affected. For an affected subject's unit, the prior on a
    grid of effects is the sum of the other such units' posteriors, so the cohort may hold any mixture of
    pipelines. A unit with an infinite error gets its prior, and adds nothing to the others'.
    """
    likelihood, known, null = _likelihood(estimates, errors), np.isfinite(errors), EFFECTS == 0
    subject, units = np.unique(subject, return_inverse=True)[1], np.arange(len(estimates))
    subjects, zones = (sparse.csr_array((known * 1.0, (group, units))) for group in (subject, zone))
    per_zone = np.minimum(SAME_ZONE, MOST_ZONE / np.maximum(zones.sum(1), 1))[zone, None]
    per_cohort = min(SAME_ZONE, COHORT / max(known.sum(), 1))
    base = NO_EFFECT * null + ANY_EFFECT / len(EFFECTS)
    prior, share, examined = base / base.sum(), 0.5, subjects.sum(1) > 0
    for _ in range(ROUNDS):
        joint = prior * likelihood
        marginal = joint.sum(1)
        if_sound = (1 - STRAY) * likelihood[:, null][:, 0] + STRAY * marginal
        affected = special.expit(special.logit(share) + INDEPENDENCE * (subjects @ np.log(marginal / if_sound)))
        # The share among the other subjects, so that a lone subject cannot vouch for itself.
        counted = affected * examined
        share = (counted.sum() - counted + LONE_SUBJECT) / (examined.sum() - examined + 2 * LONE_SUBJECT)
        weight = affected[subject] + (1 - affected[subject]) * STRAY * marginal / if_sound
        posterior = joint * (weight / marginal)[:, None]
        evidence = posterior * known[:, None]
        others = (subjects @ evidence)[subject] + per_zone * (zones @ evidence)[zone] + per_cohort * evidence.sum(0)
        prior = base + np.maximum(others - (1 + per_zone + per_cohort) * evidence, 0)
        prior /= prior.sum(1, keepdims=True)
    return posterior[:, threshold < EFFECTS].sum(1)
