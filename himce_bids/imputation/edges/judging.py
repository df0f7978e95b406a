"""From the noisy evidence of each subject and zone, a unit, to how far its rim is spoiled: by empirical Bayes."""

import numpy as np
from scipy import sparse

from ...runtime.arrays import Array
from .dropouts import LEAST_SIGNAL
from .evidence import DEPTHS, LEVEL, LOSS, ROUGHNESS, SPOKE

# Possible true effects: none, or from a loss that only a positive map shows up to a gross one.
EFFECTS = np.r_[0, np.geomspace(0.002, 100, 33)]
# Standard errors come from about ten other subjects, and real maps have heavy tails.
DEGREES_OF_FREEDOM = 7
# A prior takes the whole cohort for so many estimates of the same subject or zone.
COHORT = 8.0
# Stopping early keeps the priors smooth (Laird and Louis 1991); in the end each would be a few spikes.
ROUNDS = 10
# The least loss or roughness that spoils a layer. In holes cut from real maps, a loss of 0.7 lowered 90% coverage by
# 16 points.
HARMFUL = 0.3
# Under a half: a missed rim makes intervals too narrow, whereas a false alarm only makes them wider.
SURE = 0.25
# Smoothing by 6 mm takes about this many times as much from a layer of 3 mm as from the next.
FADE = 30
# Such a trace is enough to bias a whole hole in a positive map. So after a loss of this many times the harmful one, the
# next layer is spoiled too.
TAIL = 10
# A rim without evidence of its own is presumed to be spoiled if most others are.
DILUTED, NOISY, PRESUMED = "diluted", "noisy", "presumed"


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


def judge(statistics: Array, errors: Array, shares: Array, groups: Array) -> tuple[Array, Array, Array]:
    """From the evidence (3, units, layers): each unit's number of spoiled layers, and their loss and added noise.

    A layer is judged only among the units whose last one was spoiled.
    """
    reach, going, carried = np.zeros(errors.shape[1], int), np.arange(errors.shape[1]), np.False_
    fall, loss, roughness = np.zeros((3, *errors.shape[1:]))
    for layer in range(len(DEPTHS)):
        signed = statistics[:, going, layer] * [[-1], [1], [1]]
        chances = np.array(
            [posterior(*own, groups[:, going]) for own in zip(signed, errors[:, going, layer], strict=True)]
        )
        above = chances @ (EFFECTS[:, None] > [HARMFUL, TAIL * HARMFUL, -np.log(LEAST_SIGNAL)])
        # Amplitudes vary much by nature, so they count only in a taper so steep that prediction follows it.
        gross = np.maximum(above[LOSS, :, 1], above[LEVEL, :, 2]) > 0.5
        harmful = np.maximum(above[LOSS, :, 0], above[ROUGHNESS, :, 0])
        # Among many units some are plausible by chance, so one at least must be likely.
        sure = SURE if layer or harmful.max() > 0.5 else 0.5
        spoiled = carried | gross | (harmful > np.where(np.isfinite(errors[0, going, layer]), sure, 0.5))
        fall[going, layer], loss[going, layer], roughness[going, layer] = chances @ EFFECTS
        going, carried = going[spoiled], gross[spoiled]
        reach[going] += 1
        if not len(going):
            break
    # Amplitudes show a wide taper. Predictions show about half of a narrow one, as deeper cells have lost some too.
    shares = np.where(shares > 0, shares, np.median(shares[shares > 0]) if shares.any() else 0)
    loss *= loss > np.expm1(roughness) / 2  # noise in the predictors looks like a loss
    wide = 1 - np.exp(-_from_sound(fall, reach))
    lost = np.clip(np.minimum(2 * loss * shares, 1 - LEAST_SIGNAL), wide, wide + errors[LEVEL])
    # A taper's faint end cannot be measured, so it follows from the layer before it.
    lost[:, 1:] = np.maximum(lost[:, 1:], lost[:, :-1] / FADE)
    return reach, lost, np.sqrt(np.expm1(2 * np.minimum(roughness, 5)))


def _from_sound(fall: Array, reach: Array | int) -> Array:
    """Each fall in log amplitude (..., layers) is relative to the end of its spoke, which may be diluted itself."""
    for layer, outer in reversed(list(enumerate(np.searchsorted(DEPTHS, DEPTHS + SPOKE - 1)))):
        if outer < len(DEPTHS):
            fall[..., layer] += np.fmax(fall[..., outer], 0) * (outer < reach)
    return fall


def describe(statistics: Array, errors: Array, reach: int) -> tuple[str, Array, Array]:
    """A rim's kind, signal and noise for the report, from the evidence (3, units, layers) of its zones."""
    weights = errors**-2.0
    with np.errstate(divide="ignore", invalid="ignore"):
        means = (statistics * weights).sum(1) / weights.sum(1)
    signal, noise, loss = np.exp(-_from_sound(-means[LEVEL], reach)), np.exp(means[ROUGHNESS]), means[LOSS, 0]
    # Uneven dilution is rough too, and noise in a predictor looks like a loss; the amplitude tells them apart.
    diluted = signal[0] < LEAST_SIGNAL or means[ROUGHNESS, 0] < HARMFUL or (loss > (noise[0] - 1) / 2 and signal[0] < 1)
    return PRESUMED if np.isnan(loss) else DILUTED if diluted else NOISY, signal, noise
