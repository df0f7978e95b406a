"""Connectomes with missing parcels

Three networks of eight parcels. The first grows more coherent with age, and a quarter of the subjects lack two of its
parcels.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from himce_bids import MultipleImputer, PooledModel

rng = np.random.default_rng(0)
people = pd.DataFrame({"age": rng.uniform(20, 70, 60)})
signals = [np.repeat(rng.standard_normal((3, 150)) * [[age / 50], [1], [1]], 8, axis=0) for age in people["age"]]
matrices = np.array([np.corrcoef(signal + rng.standard_normal(signal.shape)) for signal in signals])
matrices[::4, 2:4] = matrices[::4, :, 2:4] = np.nan

imputer = MultipleImputer(model="age").fit(matrices, covariates=people)
print(imputer.verdict_["statement"])
z = PooledModel("age").fit(imputer).compute_contrast("age")

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
shown = {
    "One subject, r": (matrices[0], 1),
    "One of its imputations": (imputer.completed_[0][0], 1),
    "Increase with age, z": (z, 12),
}
for axis, (title, (matrix, limit)) in zip(axes, shown.items(), strict=True):
    figure.colorbar(axis.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
    axis.set(title=title, facecolor="grey")
plt.show()
