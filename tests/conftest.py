import gc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cohorts import corner_holes, lattice, smooth_maps, write_dataset
from without_figures import skip_figures

from himce_bids.cli import app as app_module
from himce_bids.cli import tools
from himce_bids.runtime.threads import one_thread


def pytest_collection_finish():
    """The libraries' objects are many, and never garbage."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with one_thread():
        yield


@pytest.fixture(autouse=True)
def _one_cpu_by_default(monkeypatch):
    """Tests run side by side, so workers would only add their start-up. Those that test workers ask for them."""
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def cohort(tmp_path, rng):
    """Twelve subjects whose gaps are zeros."""
    truth, hidden = smooth_maps(rng), corner_holes()
    given = np.where(hidden, 0, truth)
    root = write_dataset(tmp_path / "data", given)
    return SimpleNamespace(root=root, out=tmp_path / "out", truth=truth, hidden=hidden, given=given, n=len(truth))


@pytest.fixture
def quick_figures(request, monkeypatch):
    """Only the tests that are marked for it draw figures."""
    if not request.node.get_closest_marker("figures"):
        skip_figures(monkeypatch.setattr)


def _runner(main, capsys, defaults):
    def run(*arguments, code=0):
        words = list(map(str, arguments))
        capsys.readouterr()
        status = main(words + defaults(words))
        text = "".join(capsys.readouterr())
        assert status == code, text
        return text

    return run


@pytest.fixture
def app(capsys, quick_figures):
    """Runs himce-bids in this process, checks the exit code, and returns all that it printed."""

    def defaults(words):
        pairs = [("--nprocs", "1"), ("--permutations", "0") if "group" in words[:3] else ("-m", "3")]
        return [word for pair in pairs if pair[0] not in words for word in pair]

    return _runner(app_module.main, capsys, defaults)


@pytest.fixture
def himce(capsys, quick_figures):
    return _runner(tools.main, capsys, lambda words: ["--nprocs", "1"] * (words[0] == "table"))


@pytest.fixture
def profiles(rng):
    Y = np.hstack([lattice(rng, 40, (30, 1))[0] + offset for offset in (0, 5, 10)])
    frame = pd.DataFrame({"who": np.repeat([f"p{i}" for i in range(40)], 90), "score": Y.ravel()})
    frame = frame.assign(tract=np.tile(np.repeat(["arc", "cst", "unc"], 30), 40), node=np.tile(np.arange(30), 120))
    starts = np.repeat(np.where(rng.random(120) < 0.35, rng.integers(-5, 25, 120), 99), 30)
    return frame, ((frame["node"] >= starts) & (frame["node"] < starts + 12)).to_numpy()
