import numpy as np
import pytest
from scipy.spatial.distance import cdist

from himce_bids.engine.block import Block
from himce_bids.engine.default.conditionals import ByGaps, ByObserved, Gaussian
from himce_bids.engine.default.screening import spikes
from himce_bids.engine.methods import choose_method

COORDS = np.argwhere(np.ones((12, 10))).astype(float)
SIGMA = np.exp(-((cdist(COORDS, COORDS) / 3) ** 2)) + 1e-3 * np.eye(120)
GAP = np.flatnonzero(COORDS[:, 0] < 3)


@pytest.mark.parametrize("side", [ByGaps, ByObserved])
def test_spikes_are_found_but_not_their_neighbours(rng, side):
    observed = COORDS[:, 0] >= 3
    conditional = side(Gaussian(SIGMA), ~observed)
    for row in rng.multivariate_normal(np.zeros(120), SIGMA, 20):
        row[GAP] = 99  # whatever stands in the gaps is ignored
        assert spikes(conditional, row, observed) == []
        row[[34, 77]] += 2
        assert sorted(spikes(conditional, row, observed)) == [34, 77]


def test_a_spike_beside_a_gap_does_not_throw_the_draws_off(rng):
    truth = rng.multivariate_normal(np.zeros(120), SIGMA, 30)
    Y = truth.copy()
    Y[:6, GAP] = np.nan
    spiked = Y.copy()
    spiked[np.arange(6), 32 + np.arange(6)] += 5

    def error(values, screen):
        (draws,) = choose_method("himce").draw(
            [Block(values, np.ones((30, 1)), (COORDS,), screen=screen)], [20], np.random.SeedSequence(0)
        )
        return np.std(draws.values.mean(0) - truth[np.isnan(Y)])

    assert error(spiked, True) < 1.25 * error(Y, True) < 0.5 * error(spiked, False)
