import numpy as np
from monte_carlo import assert_coverage, assert_smaller_error
from scipy.spatial.distance import cdist

from himce_bids.engine.block import Block, Readings
from himce_bids.engine.methods import choose_method

COORDS = np.argwhere(np.ones((10, 6))).astype(float)
SIGMA = np.exp(-((cdist(COORDS, COORDS) / 4) ** 1.7)) + 1e-2 * np.eye(60)
GAP, RIM, SOUND = COORDS[:, 0] < 2, (COORDS[:, 0] >= 2) & (COORDS[:, 0] < 5), COORDS[:, 0] >= 5
# The SD of a cell given the next three in its line, which is the unit of a reading's noise.
INNOVATION = np.linalg.inv(SIGMA[:24:6, :24:6])[0, 0] ** -0.5


def test_noisy_readings_are_worth_what_the_gaussian_conditional_says(rng):
    n, lacking, noise = 400, 120, 2.0
    truth = rng.multivariate_normal(np.zeros(60), SIGMA, n)
    given = truth + RIM * noise * INNOVATION * rng.standard_normal(truth.shape)
    Y, read = truth.copy(), (np.arange(n) < lacking)[:, None] & RIM
    Y[:lacking, ~SOUND] = np.nan
    zeros = np.zeros(read.sum())
    readings = Readings(*np.nonzero(read), given[read], zeros, zeros, zeros + noise, np.array([zeros, zeros]))

    def draws(readings):
        block = Block(Y, np.ones((n, 1)), (COORDS,), readings=readings)
        return (
            choose_method("himce")
            .draw([block], [40], np.random.SeedSequence(0))[0]
            .values.reshape(40, lacking, -1)[:, :, : GAP.sum()]
        )

    covariance = (SIGMA + np.diag(RIM * (noise * INNOVATION) ** 2))[np.ix_(~GAP, ~GAP)]
    exact = given[:lacking, ~GAP] @ np.linalg.solve(covariance, SIGMA[np.ix_(~GAP, GAP)])
    used, ignored, wanted = draws(readings), draws(None), truth[:lacking, GAP]
    subject = np.indices(wanted.shape)[0]
    assert (used.mean(0) - wanted).std() < 1.1 * (exact - wanted).std()
    assert_smaller_error(used.mean(0) - wanted, ignored.mean(0) - wanted, subject)
    assert_coverage(used.reshape(40, -1), wanted.ravel(), subject, high=0.9, resolution=0.08)


def test_readings_follow_their_columns_when_others_are_dropped(rng):
    read, keep, values = rng.random((9, 12)) < 0.4, rng.random(12) < 0.6, rng.normal(size=(9, 12))
    kept = Readings(*np.nonzero(read), *[values[read]] * 4, np.array([values[read]] * 2)).select(keep)
    for i in range(9):
        own = kept.of_row(i)
        assert own.columns.tolist() == np.flatnonzero(read[i, keep]).tolist()
        assert own.values.tolist() == own.shocks[1].tolist() == values[i, keep & read[i]].tolist()
