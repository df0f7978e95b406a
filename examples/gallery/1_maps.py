"""Maps with dropout

Patients respond more in orbitofrontal cortex, where a third of the subjects have no data.
"""

import numpy as np
import pandas as pd
from nilearn import datasets, image, plotting
from scipy import ndimage

from himce_bids import MultipleImputer, PooledModel

rng, brain = np.random.default_rng(0), datasets.load_mni152_brain_mask(resolution=6)
x, y, z = image.coord_transform(*np.indices(brain.shape), brain.affine)
distance = np.sqrt(x**2 + (y - 42) ** 2 + (z + 12) ** 2)
people = pd.DataFrame({"group": ["control", "patient"] * 18})

maps = []
for i, group in enumerate(people["group"]):
    values = 6 * ndimage.gaussian_filter(rng.standard_normal(brain.shape), 1) + 2 * (group == "patient") * (
        distance < 16
    )
    seen = (brain.get_fdata() > 0) & (distance > rng.uniform(10, 20) * (i % 3 == 0))
    maps.append(image.new_img_like(brain, np.where(seen, values, np.nan)))

imputer = MultipleImputer(model="group", space="MNI152NLin2009aSym").fit(maps, covariates=people)
print(imputer.verdict_["statement"])
z_map = PooledModel("group").fit(imputer).compute_contrast("group")

plotting.plot_stat_map(image.math_img("np.nan_to_num(a)", a=maps[3]), cut_coords=(0, 42, -12), title="One patient")
plotting.plot_stat_map(z_map, threshold=3.1, cut_coords=(0, 42, -12), title="patient > control, pooled z")
plotting.show()
