"""What each stage of the default method buys: it is turned off, and the same gaps are imputed again.

    python benchmarks/ablation.py [--maps maps/*.nii.gz] [--table ms_dti.tsv.gz] [--matrices matrices.npy]

Half of the subjects get an effect, and lack values three times as often as the others. In maps it is a blob of 1 SD
at each hole, and otherwise 0.5 SD. Maps are thinned to voxels of 3 to 4 mm. The case "brain" takes them whole, with
their own gaps as well, and the others take a box in the middle. A table's numbered columns are taken as profiles.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import joblib
import nibabel as nib
import numpy as np
import pandas as pd
from common import markdown, read_maps
from scipy import ndimage, stats

from himce_bids import diagnostics, pool
from himce_bids.cohort.cohort import Cohort
from himce_bids.cohort.measure import ArrayMeasure
from himce_bids.cohort.settings import Settings
from himce_bids.engine.block import design
from himce_bids.engine.methods import choose_method
from himce_bids.imputation.calibration.spread import group_means
from himce_bids.imputation.edges.judging import posterior
from himce_bids.imputation.holes import Doubts
from himce_bids.imputation.impute import Workspace, all_draws, impute_cohort
from himce_bids.inputs.memory import ArraySpace
from himce_bids.runtime.events import Events
from himce_bids.spaces.parcels import Connectome, Nodes
from himce_bids.spaces.space import Atlas, BrainSpace, Space
from himce_bids.spaces.volume import Voxels

EFFECT = 0.5
RIMS = ("resampled", "smoothed positive", "noisy", "unmasked")
SOUND = ("clean", "table")
# The holes' centres in mm, and a factor for their radii.
HOLES = {
    "clean": ([(-20, 5, 18), (20, -41, 18), (0, -18, 48)], 1),
    "brain": ([(0, 38, -18), (-50, -24, -26), (50, -24, -26), (0, -18, 80)], 1.3),
}


def gives(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def unpooled(estimates: np.ndarray, errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    with mock.patch("himce_bids.imputation.edges.judging.ROUNDS", 1):
        return posterior(estimates, errors, groups)


# For each stage: the cases that it can change, and what replaces which of the package's names to turn it off.
STAGES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "nothing": ((), {}),
    "covariates": ((*SOUND, "connectome"), {}),
    "spatial kernel": (
        SOUND,
        {"spaces.geometry.Points.axes": lambda _, columns: (columns,), "engine.default.readings._innovation": gives(1)},
    ),
    "sample covariance": (SOUND, {"engine.default.target.WEIGHT": (1e4, 1e4)}),
    "subject scales": (SOUND, {"imputation.cohort_draws.subject_scales": lambda Y, *_: np.ones(len(Y))}),
    "smoothed SDs": (SOUND, {"engine.default.model.Model._steady": lambda _, spread, df: spread}),
    "least-squares start": (("brain",), {"engine.default.model.AMPLE_ROWS": 0}),
    "over-relaxation": (("brain",), {"engine.default.himce.MOST_RELAXATION": 1}),
    "centred noise": (SOUND, {"engine.default.noise.FEWEST_CENTRED": np.inf}),
    "far predictors": (("clean",), {"imputation.patches.PATCH_COLUMNS": 0}),
    "earlier blocks": (("clean",), {"imputation.cohort_draws.CohortDraws._earlier": gives([])}),
    "outlier screening": (("clean", "table", "outliers"), {"engine.default.model.spikes": gives([])}),
    "other blocks": (("table",), {"imputation.cohort_draws.prior_variance": gives(0.0)}),
    "shrinkage by depth": (("brain", "table"), {"imputation.calibration.spread.learn_falls": gives(np.zeros(4))}),
    "rescaling": (SOUND, {"imputation.calibration.spread.FACTOR_LIMITS": (1, 1)}),
    "subject effect": (SOUND, {"imputation.calibration.spread.MOST_SHARED": 0}),
    "edge artefacts": (("clean", "brain", *RIMS), {"imputation.edges.search._rims_of": gives(())}),
    "background": (("brain",), {"imputation.scales.FAINT": 0}),
    "pooled evidence": (("clean", "resampled"), {"imputation.edges.judging.posterior": unpooled}),
    "dropouts": (("unmasked", "unmasked positive"), {"imputation.edges.dropouts.DROP": np.inf}),
    "next shell": (("smoothed positive",), {"imputation.edges.judging.TAIL": np.inf}),
    "least fading": (("smoothed positive",), {"imputation.edges.judging.FADE": np.inf}),
    "measurement error": (RIMS, {"imputation.edges.rims.Rim.doubts": gives(Doubts())}),
    "node model": (("connectome",), {"imputation.impute._ends": gives(None)}),
    "slopes by EM": (("connectome",), {"engine.nodes.ROUNDS": 0}),
}


class Case(NamedTuple):
    """`truth` and `given` are (subjects, locations). Means are scored over `regions` (locations,)."""

    space: Space
    truth: np.ndarray
    given: np.ndarray
    group: np.ndarray
    effect: np.ndarray
    scored: np.ndarray
    regions: np.ndarray


def prone(group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.r_[*(rng.permutation(np.flatnonzero(group == g))[: round(len(group) * (1 + 2 * g) / 14)] for g in (0, 1))]


def cropped(maps: np.ndarray, affine: np.ndarray, half_sides: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thinned maps in a box, their affine, and the coordinates of their voxels."""
    xyz = nib.affines.apply_affine(affine, np.moveaxis(np.indices(maps.shape[1:]), 0, -1))
    step = round(4 / nib.affines.voxel_sizes(affine).min())
    box = ndimage.find_objects((abs(xyz - (0, -18, 18)) < half_sides).all(-1).astype(int))[0]
    box = tuple(slice(own.start, own.stop, step) for own in box)
    return maps[:, *box], nib.Nifti1Image(maps[0], affine).slicer[box].affine, xyz[box]


def map_case(name: str, maps: np.ndarray, affine: np.ndarray, rng: np.random.Generator) -> Case:
    maps, affine, xyz = cropped(maps, affine, np.inf if name == "brain" else (40, 46, 30))
    present, mm, shape = np.isfinite(maps), nib.affines.voxel_sizes(affine), maps.shape[1:]
    sd, group = (maps := np.nan_to_num(maps)).std(0), rng.permutation(len(maps)) % 2
    centres, scale = HOLES.get(name, HOLES["clean"])
    away = np.linalg.norm(xyz[..., None, :] - centres, axis=-1).min(-1)
    effect = 2 * EFFECT * ndimage.gaussian_filter(sd, 2, mode="nearest") * np.exp(-((away / 15) ** 2))
    truth = maps + np.multiply.outer(group, effect) + 8 * np.median(sd) * name.endswith("positive")
    holes = np.zeros(maps.shape, bool)
    for centre in centres:
        for i in prone(group, rng):
            holes[i] |= np.linalg.norm(xyz - rng.normal(centre, 4), axis=-1) < scale * rng.uniform(10, 20)
    inside = present.all(0)
    scored = inside & (holes.mean(0) < 0.45) & (sd > 0.2 * np.quantile(sd[inside], 0.9) * (name == "brain"))
    given, pair = truth, (truth, truth * ~holes)
    if name == "resampled":
        shifts = rng.uniform(-0.5, 0.5, (len(maps), 3))
        truth, given = (
            np.array([ndimage.shift(*own, order=1, mode="nearest") for own in zip(each, shifts, strict=True)])
            for each in pair
        )
    elif name.startswith(("smoothed", "unmasked")):
        truth, given, effect = (
            ndimage.gaussian_filter(own, 2.55 / mm, mode="nearest", truncate=2.5, axes=(-3, -2, -1))
            for own in (*pair, effect)
        )
        holes = given == 0 if name.startswith("unmasked") else holes
    elif name == "noisy":
        given = truth + 1.7 * sd * np.array(list(map(ndimage.binary_dilation, holes))) * rng.normal(size=maps.shape)
    elif name == "outliers":
        given = truth + 10 * sd * rng.choice([-1, 0, 1], maps.shape, p=[0.001, 0.998, 0.001])
    arrays = truth, np.where(holes | ~(present if name == "brain" else inside), np.nan, given), holes & scored
    truth, given, scored = (own.reshape(len(maps), -1, order="F") for own in arrays)
    regions = (xyz // 30 @ [1, 10, 100] + 1000).ravel("F").astype(int)
    return Case(Voxels(shape, affine), truth, given, group, effect.ravel("F"), scored, regions)


def transplanted(values: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Complete rows, of which some get the real gaps of others."""
    gaps = np.isnan(values)
    truth = rng.permutation(values[~gaps.any(1)])[:n]
    group, effect = np.arange(len(truth)) % 2, EFFECT * truth.std(0)
    truth += np.outer(group, effect)
    hidden, who = np.zeros(truth.shape, bool), prone(group, rng)
    hidden[who] = rng.choice(gaps[gaps.any(1) & (gaps.mean(1) < 0.6)], len(who))
    return truth, np.where(hidden, np.nan, truth), group, effect, hidden


def table_case(_: str, table: pd.DataFrame, rng: np.random.Generator) -> Case:
    blocks = pd.factorize(np.array([re.sub(r"\d+$", "", name) for name in table]))[0]
    arrays = transplanted(table.to_numpy(), 90, rng)
    space = ArraySpace(arrays[1], np.arange(len(blocks))[:, None] + 1000.0 * blocks[:, None], None)
    space.blocks = blocks
    return Case(space, *arrays, blocks)


def connectome_case(_: str, matrices: np.ndarray, rng: np.random.Generator) -> Case:
    """On the 60 nodes that are most often missing."""
    nodes, space = np.argsort(np.isnan(matrices).sum((0, 1)))[-60:], Connectome()
    space.nodes = Nodes(list(map(str, nodes)))
    space.size = space.ends.shape[1]
    z = np.arctanh(matrices[:, *nodes[space.ends]].clip(-0.999, 0.999))
    return Case(space, *transplanted(z, 80, rng), np.zeros(space.size, int))


def score(stage: str, case: Case) -> dict[str, float]:
    (n, p), X = case.truth.shape, np.c_[np.ones(len(case.group)), case.group]
    measure = ArrayMeasure("Y", case.space, list(map(str, range(n))), case.given.astype("f4"), range(p))
    covariates = design(None if stage == "covariates" else X[:, 1:], n)
    rims = "keep" if isinstance(case.space, BrainSpace) else None
    with ExitStack() as stack:
        for name, value in STAGES[stage][1].items():
            stack.enter_context(mock.patch(f"himce_bids.{name}", value))
        start = time.process_time()
        cohort = Cohort(measure, Atlas.whole(p), covariates, Settings(choose_method("himce")), Events(), rims=rims)
        i, j, values = all_draws(imputed := impute_cohort(cohort, Workspace()))
        seconds = time.process_time() - start
    drawn = imputed.completion.cohort_draws
    iterations = [len(drawn.checkpoints.info(patch.index).get("memory", ())) for patch in drawn.finished()]
    # Observed values are taken from the truth, so that only the imputations count.
    sd, completed = np.maximum(case.truth.std(0), 1e-30), np.repeat(case.truth[None], len(values), 0)
    completed[:, i, j] = values
    completed, truth, scored = completed / sd, case.truth / sd, case.scored
    draws, wanted, (subject, location) = completed[:, scored], truth[scored], np.nonzero(scored)
    fill = np.nanmean(np.where(np.isnan(case.given), np.nan, truth)[:, location], axis=0)
    found, means = (
        diagnostics.score(draws, wanted),
        group_means(np.r_[[wanted], draws], case.regions[location] * n + subject),
    )
    tested, solver = scored.mean(0) >= min(0.15, scored.mean(0).max() / 2), np.linalg.pinv(X)
    slopes = solver @ completed[..., tested]
    variances = np.sum((completed[..., tested] - X @ slopes) ** 2, axis=1) / (n - 2) * (solver[1] @ solver[1])
    pooled, whole = pool(slopes[:, 1], variances, dof=n - 2), solver[1] @ truth[:, tested]
    return {
        "Error": found["rmse"] / np.sqrt(np.mean((fill - wanted) ** 2)),
        "Coverage": found["cov90"],
        "Of means": diagnostics.score(means[1:], means[0])["cov90"] if means.size else np.nan,
        "Effect's bias": np.mean(pooled.effect - whole),
        "Its coverage": np.mean(
            abs(pooled.effect - (case.effect / sd)[tested]) < np.sqrt(pooled.variance) * stats.t.ppf(0.975, pooled.dof)
        ),
        "Iterations": np.mean(iterations),
        "Seconds": seconds,
    }


def one(stage: str, name: str, repeat: int, make: Callable[..., Case], data: tuple[Any, ...]) -> dict[str, Any]:
    return {"case": name, "without": stage} | score(stage, make(name, *data, np.random.default_rng(repeat)))


def sources(options: argparse.Namespace) -> Iterator[tuple[tuple[str, ...], Callable[..., Case], tuple[Any, ...]]]:
    if options.maps:
        yield ("clean", "brain", "outliers", *RIMS, "unmasked positive"), map_case, read_maps(options.maps)
    if options.table:
        table = pd.read_csv(options.table, sep="\t").drop_duplicates("participant_id")
        yield ("table",), table_case, (table.filter(regex=r"_\d+$"),)
    if options.matrices:
        yield ("connectome",), connectome_case, (np.load(options.matrices),)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=Path, nargs="+", help="one map per subject, in MNI space")
    parser.add_argument("--table", type=Path)
    parser.add_argument("--matrices", type=Path, help="correlations (subjects, nodes, nodes), with their real gaps")
    parser.add_argument("--stages", nargs="+", default=list(STAGES), choices=STAGES)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    runs = [
        joblib.delayed(one)(stage, name, repeat, make, data)
        for names, make, data in sources(options)
        for name in names
        for stage in options.stages
        for repeat in range(options.repeats)
        if stage == "nothing" or name in STAGES[stage][0]
    ]
    found = pd.DataFrame(joblib.Parallel(-1)(runs)).groupby(["case", "without"], sort=False).mean()
    print(markdown(found.rename(index=str).set_axis(found.index.map(", without ".join))))


if __name__ == "__main__":
    main()
