import numpy as np
import pytest

from himce_bids.runtime.spill import SparseTable, Spill


@pytest.mark.parametrize("budget", [0, 1000, 10**9])
def test_a_shelf_is_the_same_list_whatever_the_budget(rng, tmp_path, budget):
    items = [rng.random(size).tolist() for size in rng.integers(0, 50, 30)]
    shelf = Spill(budget, tmp_path / "scratch").shelf(items[:-1])
    assert shelf[3] == items[3]
    shelf.append(items[-1])
    assert list(shelf) == items and shelf[-2] == items[-2] and list(shelf[::7]) == items[::7]
    assert (tmp_path / "scratch").exists() == (budget < 10**9)


@pytest.mark.parametrize("budget", [0, 2000, 10**9])
def test_a_sparse_table_is_the_dense_one_whatever_the_budget(rng, tmp_path, budget):
    dense = rng.random((40, 25)) * (rng.random((40, 25)) < rng.choice([0, 0.5], (40, 1)))
    table = SparseTable(((np.flatnonzero(row), row[row > 0]) for row in dense), 25, float, Spill(budget, tmp_path))
    columns = rng.permutation(25)[:9]
    np.testing.assert_array_equal(table(columns), dense[:, columns])
    assert any(tmp_path.iterdir()) == (budget < 10**9)
