"""Harmonise sites with ComBat, which cannot take gaps: impute first, harmonise every copy, and pool.

python examples/combat.py    # needs: pip install neurocombat
"""

import numpy as np
import pandas as pd
from neuroCombat import neuroCombat

import himce_bids

rng, n, regions = np.random.default_rng(0), 150, 40
site = np.arange(n) % 3
people = pd.DataFrame({"site": pd.Categorical(site), "age": rng.uniform(20, 60, n) + 8 * site})
noise = rng.normal(0, 0.07, (n, 1)) + rng.normal(0, 0.08, (n, regions))
thickness = 3 - 0.005 * people[["age"]].to_numpy() + rng.normal([[0], [0.1], [0.2]], 0.03, (3, regions))[site]
thickness += noise * (1 + 0.3 * site[:, None])
thickness[rng.random(thickness.shape) < 0.05 + 0.1 * site[:, None]] = np.nan

# The site must be a covariate of the imputation, or gaps get the other sites' level and ComBat removes too little.
copies = himce_bids.impute(thickness, people).completed

# ComBat keeps the effects that it is told of. The site stays in the model, so that the errors allow for its estimation.
design = np.c_[np.ones(n), people["age"], site == 1, site == 2]
solver, dof, slopes, variances, offsets = np.linalg.pinv(design), n - design.shape[1], [], [], []
for copy in copies:
    harmonised = neuroCombat(copy.T, people.astype(float), "site", continuous_cols=["age"])["data"].T
    fit = solver @ harmonised
    slopes.append(fit[1])
    variances.append(np.sum((harmonised - design @ fit) ** 2, axis=0) / dof * (solver[1] @ solver[1]))
    offsets.append([(solver @ copy)[3].mean(), fit[3].mean()])

pooled, (before, after) = himce_bids.pool(slopes, variances, dof=dof), np.mean(offsets, axis=0)
print(f"The third site differs by {before:.3f} mm before ComBat, and by {after:.3f} mm after.")
print(f"The slope of age is {pooled.effect.mean():.4f} mm a year; the truth is -0.005.")
