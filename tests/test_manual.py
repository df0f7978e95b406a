"""Runs what the README and docs/ print."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import BIN, NAME, corner_holes, labels, lattice, save, smooth_maps, write_dataset
from nilearn.datasets import load_fsaverage
from scipy import sparse

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
N = 18
# .ci/run calls the first two, and tests/calibration runs the demo.
# The others need a container engine, a scheduler, a package index or FSL.
NOT_RUN_HERE = "make ", "pip install .", "docker ", "apptainer ", "sbatch ", "uv ", "randomise "


def blocks(page):
    """Each run of indented lines, as a list of commands."""
    found = re.findall(r"(?:^    (?!--)\S.*\n(?:        .*\n)*)+", PAGES[page], re.MULTILINE)
    return [[line.strip() for line in block.replace("\\\n", " ").splitlines()] for block in found]


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def shell(line):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(line, shell=True, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_tutorial_finds_what_it_says(here):
    said = [shell(line) for block in blocks("tutorial") for line in block]
    assert "subjects: 40" in said[1] and all(words in said[-1] for words in ("Rubin", "p < 0.001", "-0.5, 0.5 SDs"))
    cluster = pd.read_csv(next(here.glob("study/output/group/*contrast-group_clusters_fwe.tsv")), sep="\t").iloc[0]
    assert cluster["p_fwe"] < 0.05 and np.linalg.norm(cluster[["x", "y", "z"]] - [-6, 46, -20]) < 15
    assert cluster["only_with_imputation"] and cluster["survives"]
    assert 0.05 < cluster["imputed_share"] < 0.3 and cluster["mean_fmi"] < 0.2


def write_surfaces(root, rng):
    """Maps on a small piece of each hemisphere."""
    for side, mesh in zip("LR", load_fsaverage()["pial"].parts.values(), strict=True):
        faces = mesh.faces[(mesh.coordinates[mesh.faces][..., 1] > 55).all(1)]
        used, faces = np.unique(faces, return_inverse=True)
        coords = mesh.coordinates[used].astype("f4")
        parts = (coords, "pointset"), (faces.reshape(-1, 3).astype("i4"), "triangle")
        files = {f"hemi-{side}_midthickness.surf.gii": parts}
        for i, label in enumerate(labels(N)):
            values = np.sin(coords @ rng.normal(0, 0.1, (3, 9))).sum(1) + rng.normal(0, 0.1, len(coords))
            values[(coords[:, 1] > 63) & (i % 3 == 0)] = np.nan
            name = f"sub-{label}/func/sub-{label}_task-a_hemi-{side}_space-fsLR_stat-effect_statmap.func.gii"
            files[root / name] = ((values.astype("f4"), "none"),)
        for path, arrays in files.items():
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*array) for array in arrays]).to_filename(path)


def write_study(root, block, rng):
    """A study with the kind of maps, and the tables, that some commands ask for."""
    text, given = " ".join(block), lambda: np.where(corner_holes(N), 0, smooth_maps(rng, N))
    if "--surface-mesh" in text:
        write_surfaces(write_dataset(root, []), rng)
    elif "relmat" in text:
        for i, label in enumerate(labels(N)):
            matrix = np.corrcoef(rng.standard_normal((8, 30)) + rng.standard_normal(30))
            matrix[: i % 4 == 0] = matrix[:, : i % 4 == 0] = np.nan
            (
                path := write_dataset(root, []) / f"sub-{label}/func/sub-{label}_seg-a_stat-correlation_relmat.tsv"
            ).parent.mkdir(parents=True)
            np.savetxt(path, matrix, delimiter="\t")
    elif "session" in text:
        for session in ("pre", "post"):
            write_dataset(root, given(), NAME.replace("/func/sub-{0}", f"/ses-{session}/func/sub-{{0}}_ses-{session}"))
    else:
        write_dataset(root, given())
        write_dataset(root, given() ** 2, NAME.replace("effect", "variance"))
    people = pd.DataFrame({"participant_id": [f"sub-{label}" for label in labels(N)], "age": rng.uniform(20, 70, N)})
    people = people.assign(group=np.resize(["control", "patient"], N), site=np.repeat(["a", "b"], N // 2))
    people.to_csv(root / "participants.tsv", sep="\t", index=False)
    Y = np.where(rng.random((N, 12)) < 0.1, np.nan, lattice(rng, N, (12, 1))[0])
    wide = {"subject": labels(N), "age": people["age"], "sex": np.resize(["f", "m"], N), "thalamus": Y[:, 0]}
    pd.DataFrame(wide | {"putamen": Y[:, 1]}).to_csv("rois.tsv", sep="\t", index=False)
    nodes = pd.MultiIndex.from_product([labels(N), ["CST"], range(12)], names=["subjectID", "tractID", "nodeID"])
    pd.DataFrame({"fa": 0.5 + Y.ravel() / 20, "md": 1 - Y.ravel() / 20}, nodes).to_csv("nodes.csv")


APP_PAGES = (
    "README",
    "group",
    "visits",
    "tables",
    "surfaces",
    "connectomes",
    "clusters",
    "outputs",
    "inputs",
    "validity",
    "methods",
    "python",
)
APP_BLOCKS = [block for page in APP_PAGES for block in blocks(page) if any(own.startswith("himce") for own in block)]


@pytest.mark.parametrize("block", APP_BLOCKS, ids=lambda block: block[-1][:60])
def test_printed_commands_run(block, here, app, himce, rng):
    write_study(here / "data", block, rng)
    commands = [shlex.split(line.replace(" /", " ")) for line in block if not line.startswith(NOT_RUN_HERE)]
    if commands[0][3:4] == ["group"]:
        app("data", "out", "participant", "--model", "age + group")
    for program, *words in commands:
        app(*words) if program == "himce-bids" else himce(*words)
    assert all(
        Path(words[3 if words[0] == "himce" else 2], "report.html").exists()
        for words in commands
        if words[1] != "export"
    )


def test_r_pools_the_imputed_table(here, himce, rng):
    if subprocess.run("Rscript -e 'library(mice)'", shell=True, capture_output=True).returncode:
        pytest.skip("R mice is not installed")
    write_study(here / "data", [], rng)
    himce(*shlex.split(next(block for block in blocks("tables") if "table" in block[0])[0])[1:])
    Path("pool.R").write_text(*fenced("tables", "r"))
    assert re.search(r"age +-?\d", shell("Rscript pool.R"))


def test_the_way_back_to_other_packages(cohort, here, app, himce):
    """NumPy stands in for randomise and SPM."""
    app(cohort.root, "out", "participant")
    for line in blocks("packages")[-2]:
        himce(*shlex.split(line)[1:])
    for stack in here.glob("stacks/imp-*/*stat-effect*.nii.gz"):
        values = nib.load(stack).get_fdata()
        effect, variance, spm = values.mean(3), values.var(3, ddof=1) / 12, here / "spm" / stack.parent.name
        save(stack.with_name("fit_glm_cope_tstat1.nii.gz"), effect)
        save(stack.with_name("fit_glm_varcope_tstat1.nii.gz"), variance)
        save(spm / "con_0001.nii", effect)
        save(spm / "spmT_0001.nii", effect / np.sqrt(variance))
    pooled = []
    for line in re.findall("^himce pool.*", *fenced("packages", "sh"), re.MULTILINE):
        shell(line)
        pooled.append(nib.load(next(Path(line.split()[2]).glob("*stat-z_statmap.nii.gz"))).get_fdata())
    np.testing.assert_allclose(*pooled, atol=1e-5)
    assert pooled[0].std() > 0.5 and len(list(here.glob("copies/imp-*"))) == 2


def test_the_python_snippets(rng):
    truth, X, coords, _ = lattice(rng, 20, (3, 2))
    Y, draws = np.where(rng.random(truth.shape) < 0.1, np.nan, truth), rng.standard_normal((20, 50))
    names = {"Y": Y, "X": X, "coords": coords, "n": 20, "k": 2, "draws": draws, "truth": draws[0] + 0.5}
    names |= {"estimates": draws[:, :2], "variances": np.ones((20, 2)), "covariances": np.tile(np.eye(2), (20, 1, 1))}
    names |= {"completed": truth[None], "design": np.c_[np.ones(20), X], "contrast": [0, 1]}
    names |= {"data": pd.DataFrame(Y), "participants": pd.DataFrame({"age": X[:, 0], "group": ["a", "b"] * 10})}
    names["adjacency"] = sparse.eye_array(6, k=1)
    for code in fenced("python", "python"):
        exec(code if "sensors" not in code else "", names)
    assert names["result"].p_tfce.shape == (6,) and names["pooled"].p.shape == (2,)
    series = rng.standard_normal((12, 2, 10)).cumsum(2)
    series[0, 0, 3:6] = np.nan
    names |= {"Y": series, "X": X[:12], "sensors": coords[:2], "seconds": np.arange(10.0)}
    assert np.isfinite(
        eval(next(code for code in fenced("python", "python") if "sensors" in code), names).completed
    ).all()


def test_no_printed_command_escapes_these_tests(monkeypatch, capsys):
    """The recipes of packages.md run in tests/workflows/test_import.py. Benchmarks only get --help."""
    others = set(PAGES) - {"tutorial", "packages", "architecture"}
    lines = {line for page in others for block in blocks(page) if block not in APP_BLOCKS for line in block}
    lines -= set(blocks("outputs")[0])  # a tree of files
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for line in sorted(line for line in lines if not line.startswith(NOT_RUN_HERE)):
        program, script, *words = line.split()
        assert program == "python" and script.startswith("benchmarks/"), line
        monkeypatch.setattr(sys, "argv", [script, "--help"])
        with pytest.raises(SystemExit, match="0"):
            runpy.run_path(str(ROOT / script), run_name="__main__")
        usage = capsys.readouterr().out
        assert all(word in usage for word in words if word.startswith("--")), line
