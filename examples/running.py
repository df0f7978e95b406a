"""What the examples share: calling the commands, and scoring draws."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from himce_bids import diagnostics


def run(command: str, *arguments: object) -> None:
    """Run a command of the environment that this Python belongs to."""
    subprocess.run([Path(sys.executable).with_name(command), *map(str, arguments)], check=True)


def start_dataset(root: Path) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": root.name, "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description | {"GeneratedBy": [{"Name": "example"}]}))
    return root


def imputations(out: Path) -> list[Path]:
    return sorted(out.glob("derivatives/imp-*"))


def report(label: str, draws: np.ndarray, truth: np.ndarray) -> None:
    scores = diagnostics.score(draws, truth)
    print(f"{label}: RMSE {scores['rmse'] / truth.std():.2f} SD, 90% coverage {scores['cov90']:.3f}")
