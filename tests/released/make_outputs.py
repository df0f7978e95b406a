"""Store what a release writes: PYTHONPATH=CHECKOUT python make_outputs.py FOLDER ARCHIVE

FOLDER is new, and its path ends up in the outputs. The archive holds a simulated study and each run of RUNS that the
release can make, less text logs and the page, which is rendered again from the other files.
"""

import shlex
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).parents[1]))
from cohorts import NAME, SHAPE, corner_holes, lattice, save, smooth_maps, write_dataset

from himce_bids.cli import app, tools

N = 10
GROUP = "group --model age --permutations 19 --shift -1"
# By output folder: the command that imputes, and then those that analyse.
RUNS = {
    "wide": ["himce table wide.tsv wide --model age -m 3"],
    "long": ["himce table long.tsv long --block tract --position node --model age -m 3"],
    "full": [
        "himce-bids data full participant --model age -m 3 --atlas atlas.nii.gz --variances",
        f"himce-bids data full {GROUP}",
        f"himce-bids data full {GROUP} --mixed-effects --name mixed",
    ],
    "compact": ["himce-bids data compact participant --model age -m 3 --compact", f"himce-bids data compact {GROUP}"],
}


def write_study(folder):
    rng = np.random.default_rng(0)
    effects, present = smooth_maps(rng, N) + 1, ~corner_holes(N)
    write_dataset(folder / "data", effects * present)
    write_dataset(folder / "data", np.exp(smooth_maps(rng, N) / 3) * present, NAME.replace("effect", "variance"))
    save(folder / "atlas.nii.gz", 1 + (np.indices(SHAPE, "i2")[0] > 1).astype("i2"))
    Y, age, _, _ = lattice(rng, 24, (2, 4))
    index = pd.MultiIndex.from_arrays([[f"p{i}" for i in range(24)], age[:, 0].round(2)], names=["subject", "age"])
    places = pd.MultiIndex.from_product([["left", "right"], range(4)], names=["tract", "node"])
    table = pd.DataFrame(np.where(rng.random(Y.shape) < 0.1, np.nan, Y.round(3)), index, places)
    table.stack([0, 1], future_stack=True).rename("score").to_csv(folder / "long.tsv", sep="\t")
    table.set_axis([f"{tract}{node}" for tract, node in places], axis=1).to_csv(folder / "wide.tsv", sep="\t")


def run(line):
    program, *words = shlex.split(line)
    return (tools if program == "himce" else app).main([*words, "--nprocs", "1"])


def kept(member):
    member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", 0
    return None if member.name.endswith((".log", ".lock", ".html")) else member


if __name__ == "__main__":
    from contextlib import chdir

    folder, archive = Path(sys.argv[1]), Path(sys.argv[2]).resolve()
    write_study(folder)
    with chdir(folder), tarfile.open(archive, "w:xz") as stored:
        made = [name for name, lines in RUNS.items() if not any(map(run, lines))]
        for name in ["data", "atlas.nii.gz", "wide.tsv", "long.tsv", *made]:
            stored.add(name, filter=kept)
