"""Regions at repeated visits

Thickness at three visits, with failed regions and a missing covariate. Two of the regions shrink in patients.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from himce_bids import MultipleImputer, PooledModel

rng, regions = np.random.default_rng(0), ["entorhinal", "parahippocampal", "fusiform", "insula", "cuneus", "precentral"]
subject, years = np.indices((50, 3)).reshape(2, -1)
visits = pd.DataFrame(
    {"subject": subject, "session": years, "years": years, "group": np.where(subject % 2, "patient", "control")}
)
visits["education"] = np.where(subject % 7, rng.normal(13, 3, 50)[subject], np.nan)
thickness = 2.6 + rng.normal(0, 0.15, (50, 6))[subject] + rng.normal(0, 0.04, (150, 6))
thickness[:, :2] -= 0.04 * (years * (subject % 2))[:, None]
table = pd.DataFrame(thickness, columns=regions).mask(rng.random(thickness.shape) < 0.15)

formula = "group * years + education + (1 | subject)"
imputer = MultipleImputer(model=formula, impute_covariates=True).fit(table, covariates=visits)
print(imputer.verdict_["statement"])
found = PooledModel(formula).fit(imputer).compute_contrast("group:years", "all")

figure, axis = plt.subplots(figsize=(7, 2.6), layout="constrained")
axis.errorbar(found["effect_size"], regions, xerr=2 * found["effect_variance"] ** 0.5, fmt="o")
axis.axvline(0, color="grey")
axis.set_xlabel("patients' change minus controls', mm a year (two standard errors)")
plt.show()
