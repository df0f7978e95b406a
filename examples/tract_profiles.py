"""Tract profiles in a long table, with stretches missing.

python examples/tract_profiles.py OUT_DIR
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from running import report, run
from scipy import ndimage

top, rng = Path(sys.argv[1]), np.random.default_rng(0)
n, tracts, nodes = 50, ["arcuate", "corticospinal", "uncinate", "cingulum"], np.arange(60)

age = rng.uniform(20, 70, (n, 1, 1))
wiggle = ndimage.gaussian_filter1d(rng.standard_normal((n, len(tracts), len(nodes))), 3, mode="wrap")
fa = 0.5 + 0.1 * np.sin(nodes / 10) - 0.001 * (age - 45) + 0.12 * wiggle + rng.normal(0, 0.015, (n, 1, 1))
fa += rng.normal(0, 0.004, fa.shape)
start = np.where(rng.random((n, len(tracts), 1)) < 0.4, rng.integers(-10, 55, (n, len(tracts), 1)), 99)
hidden = ((nodes >= start) & (nodes < start + 15)).ravel()

index = pd.MultiIndex.from_product([range(n), tracts, nodes], names=["subject", "tract", "node"])
table = pd.DataFrame({"age": np.broadcast_to(age, fa.shape).ravel(), "fa": np.where(hidden, np.nan, fa.ravel())}, index)
top.mkdir(parents=True, exist_ok=True)
table.to_csv(top / "profiles.csv")

columns = ["--id", "subject", "--block", "tract", "--position", "node", "--values", "fa", "--covariates", "age"]
run("himce", "table", top / "profiles.csv", top / "imputed", *columns)

completed = pd.read_csv(top / "imputed" / "imputed.tsv", sep="\t").pivot(index=".imp", columns=".id", values="fa")
report("Tract profiles", completed.to_numpy()[1:, hidden], fa.ravel()[hidden])
