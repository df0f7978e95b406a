"""What the report says about the rims of gaps, and about draws that lie far from the cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..imputation.calibration.spread import GROUP_CELLS
from ..imputation.edges.dropouts import LEAST_SIGNAL
from ..imputation.edges.evidence import DEPTHS
from ..imputation.edges.judging import DILUTED, NOISY, PRESUMED
from ..imputation.edges.rims import Rim

# Mean draws are far from the cohort beyond these root mean squares, in SDs: over one ROI-sized part of a gap, and
# over all gaps of enough subjects. On sound real maps these reached 3.3 and 1.0; beside trusted rims, 6 and 2.7.
FAR, FAR_OVERALL, ENOUGH_SUBJECTS = 4.0, 1.6, 5
# The verdict fails if this share of the imputed values is far. A large cohort always has some extreme subject.
FAR_SHARE = 0.01
SHOWN_LAYERS = 5
# What readers see for the stored kinds.
KIND_WORDS = {DILUTED: "attenuated", NOISY: "noisy", PRESUMED: "assumed", "sound": "unaffected"}


def _cause(rim: Rim) -> str:
    if rim.kind == NOISY:
        return "low signal beside the gap, as susceptibility dropout leaves it"
    if rim.kind != DILUTED:
        return "unknown for want of subjects to compare with, but assumed from the rest of the cohort"
    if rim.signal[0] < LEAST_SIGNAL / 2:
        return "zeros were smoothed into the map, and it was not masked again"
    return (
        "masked, then resampled or smoothed"
        if rim.reach <= 2
        else "masked, then smoothed or resampled from larger voxels"
    )


def rim_tables(subjects: Sequence[str], rims: Sequence[Rim], replaced: Sequence[int]) -> dict[str, pd.DataFrame]:
    """`rims` has a row for each affected subject, and `rim_profile` one for each subject and measured layer."""
    affected = [
        {
            "subject": subject,
            "kind": rim.kind,
            "depth": DEPTHS[rim.reach - 1],
            "share": rim.share,
            "signal": rim.signal[0],
            "noise": rim.noise[0],
            "values": len(rim.cells),
            "set_aside": rim.aside.sum(),
            "replaced": count,
            "cause": _cause(rim),
        }
        for subject, rim, count in zip(subjects, rims, replaced, strict=True)
        if len(rim.cells)
    ]
    columns = ["subject", "kind", "depth", "share", "signal", "noise", "values", "set_aside", "replaced", "cause"]
    layers = max([SHOWN_LAYERS, *(rim.reach + 2 for rim in rims)])
    profile = [
        (subject, rim.kind if len(rim.cells) else "sound", depth, signal, noise)
        for subject, rim in zip(subjects, rims, strict=True)
        for depth, signal, noise in zip(DEPTHS[:layers], rim.signal, rim.noise, strict=False)
        if np.isfinite(signal)
    ]
    return {
        "rims": pd.DataFrame(affected, columns=columns),
        "rim_profile": pd.DataFrame(profile, columns=["subject", "kind", "depth", "signal", "noise"]),
    }


def rim_summary(option: str, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    affected = tables["rims"]
    return {
        "option": option,
        "examined": tables["rim_profile"]["subject"].nunique(),
        "affected": len(affected),
        "throughout": int(np.sum(affected["share"] >= 0.5)),
        "kinds": affected["kind"].value_counts().to_dict(),
        "causes": affected["cause"].value_counts().to_dict(),
        **{name: int(affected[name].sum()) for name in ("values", "set_aside", "replaced")},
        "spikes": int(tables["blocks"]["spikes"].sum()),
    }


def far_draws(distances: pd.DataFrame, subjects: dict[int, str]) -> dict[str, Any] | None:
    """From `plausibility.distances`: the overall distance, and the share and subjects of the far draws."""
    if distances["cells"].sum() < GROUP_CELLS:
        return None
    far = distances[(distances["square"] > FAR**2) & (distances["cells"] >= GROUP_CELLS)]
    worst = far.sort_values("square", ascending=False, kind="stable")["subject"].unique()
    overall = np.sqrt(np.average(distances["square"], weights=distances["cells"]))
    share = far["cells"].sum() / distances["cells"].sum()
    return {
        "overall": overall,
        "farthest": np.sqrt(distances["square"][distances["cells"] >= GROUP_CELLS].max()),
        "share": share,
        "failed": share >= FAR_SHARE or (overall > FAR_OVERALL and distances["subject"].nunique() >= ENOUGH_SUBJECTS),
        "subjects": [subjects[row] for row in worst if row in subjects],
    }
