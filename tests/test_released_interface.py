"""Everything that releases 0.1.0 and 0.2.0 documented or wrote.

released/make_outputs.py made format2.tar.xz with commit 9641fc8, and format1_tables.tar.xz with commit 073c81f.
format1.tar.xz holds a simulated cohort of eight, and what commit 073c81f wrote for it, less its text logs:

    himce-bids /data /out participant -m 3 --model age
    himce-bids /data /out group --model age
"""

import inspect
import json
import operator
import re
import shlex
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import contents, load
from released.make_outputs import RUNS

import himce_bids
from himce_bids.cli import app, tools

CALLS = {
    "impute": "Y X coords method m seed options transform bounds donors times time_basis",
    "pool": "estimates variances dof df_method",
    "pool_test": "estimates covariances dof df_method",
    "permutation_test": "completed design contrast adjacency permutations cluster_p seed exchangeability workers",
    "Imputation": "completed missing method",
    "Pooled": "effect variance t z p dof fmi",
    "PooledTest": "F z p dof1 dof fmi",
    "PermutationTest": "z p_voxel p_cluster p_tfce permutations exhaustive",
    "diagnostics.Experiment": "scores draws truth",
    "diagnostics.pseudo_missing": "Y X hide repeats seed",
    "diagnostics.score": "draws truth bounds seed",
    "diagnostics.pit": "draws truth seed",
    "diagnostics.coverage": "pit_values level",
    "diagnostics.crps": "draws truth",
}
RESOURCES = "--nprocs --n-cpus --mem-mb -w --work-dir --dask-scheduler -v --verbose"
IMPUTING = """--covariates --model --min-coverage --method --method-option -m --imputations --random-seed --transform
    --bounds --pmm --overwrite"""
FLAGS = {
    "": f"""{RESOURCES} {IMPUTING} --dry-run --skip-bids-validation --version --bids-exec-spec --select
        --bids-filter-file --session-label --participant-label --exclude-participant --derivatives --missing --atlas
        --atlas-labels --roi --mask --surface-mesh --joint-sessions --impute-absent-sessions --contrast
        --session-difference --alpha --df-method --shift --shift-group --compact --join --trust-masks --rims
        --variances --name --mixed-effects --permutations --cluster-p --exchangeability""",
    "demo": f"{RESOURCES} --random-seed --simulate-only",
    "table": f"{RESOURCES} {IMPUTING} --id --values --block --position --split-names --covariate-table --decimal",
    "import": """--maps --stack --table --participants --exclude-participant --variances --masks --surface-mesh --space
        --contrast""",
    "export": "--imputations --select --stack",
    "pool": "--effects --variances --standard-errors --t-maps --dof --name --alpha --df-method --overwrite",
}


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_names_and_order(name):
    expected = CALLS[name].split()
    assert list(inspect.signature(operator.attrgetter(name)(himce_bids)).parameters)[: len(expected)] == expected


def test_results_keep_their_properties():
    assert himce_bids.Imputation(np.ones((2, 3, 1)), np.zeros((3, 1), bool), "himce").frames[1].shape == (3, 1)
    assert himce_bids.diagnostics.Experiment([{"rmse": 1}, {"rmse": 2}], None, None).mean == {"rmse": 1.5}


@pytest.mark.parametrize("command", FLAGS)
def test_flags_remain(command, capsys):
    with pytest.raises(SystemExit):
        tools.main([command, "--help"]) if command else app.main(["--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"--?[a-z-]+", capsys.readouterr().out))


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def into_the_working_folder(name):
        with tarfile.open(Path(__file__).with_name("released") / f"{name}.tar.xz") as archive:
            archive.extractall(tmp_path, filter="data")

    monkeypatch.chdir(tmp_path)
    return into_the_working_folder


@pytest.fixture
def run(app, himce):
    return lambda line, code=0: (himce if line.startswith("himce ") else app)(*shlex.split(line)[1:], code=code)


def keys(value, above=""):
    """The paths to a JSON value's entries."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, above)}
    inner = value.items() if isinstance(value, dict) else ()
    return {key for name, item in inner for key in {f"{above}/{name}", *keys(item, f"{above}/{name}")}}


def fields(folder):
    """Each file's name, with its columns or keys."""
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        name = str(path.relative_to(folder))
        if path.suffix == ".json" and not name.startswith("logs/checksums") and "viewer" not in name:
            found[name] = keys(json.loads(path.read_text()))
        else:
            found[name] = set(path.read_text().split("\n")[0].split("\t")) if path.suffix == ".tsv" else set()
    return found


@pytest.mark.parametrize("out", RUNS)
def test_the_same_commands_write_the_same_files_columns_and_keys(unpack, run, out):
    unpack("format2")
    before = fields(Path(out))
    shutil.rmtree(out)
    for line in RUNS[out]:
        run(line)
    now = fields(Path(out))
    assert "report.html" in now and len(before) > 20 and not before.keys() - now.keys()
    assert not {name: lost for name, own in before.items() if (lost := own - now[name])}


@pytest.mark.parametrize(
    "archive, out, lines",
    [
        ("format1", "out", ["himce-bids data out group --model age"]),
        ("format2", "full", RUNS["full"][1:]),
        ("format2", "compact", RUNS["compact"][1:]),
    ],
)
def test_stored_imputations_pool_to_what_their_release_gave(unpack, run, archive, out, lines):
    unpack(archive)
    results = {path: load(path) for path in Path(out).glob("group/**/*.nii.gz")}
    results |= {path: pd.read_csv(path, sep="\t") for path in Path(out).glob("group/**/*.tsv") if archive > "format1"}
    before = {name: own for name, own in contents(Path(out)).items() if not name.startswith(("group", "report"))}
    assert len(results) >= 10
    for path in results:
        path.unlink()
    for line in lines:
        run(line)
    for path, expected in results.items():
        if path.suffix == ".tsv":
            pd.testing.assert_frame_equal(pd.read_csv(path, sep="\t")[list(expected)], expected, rtol=1e-4)
        else:
            np.testing.assert_allclose(load(path), expected, rtol=1e-5, atol=1e-7, err_msg=path.name)
    assert before.items() <= contents(Path(out)).items()
    assert f"<b>{72 if archive == 'format1' else 78} voxels</b>" in Path(out, "report.html").read_text()
    assert json.loads(Path(out, "logs/run.json").read_text())["format_version"] == int(archive[-1])


def test_format_1_is_replaced_only_on_request_and_leaves_nothing_behind(unpack, run):
    unpack("format1")
    assert "version (0.1.0 before" in run("himce-bids data out participant --model age", code=73)
    for folder in ("out", "fresh"):
        run(f"himce-bids data {folder} participant --model age --overwrite")
    assert contents(Path("out")).keys() == contents(Path("fresh")).keys()


def test_format_1_is_exported_and_permuted(unpack, run):
    unpack("format1")
    run("himce export out copies")
    assert contents(Path("copies")) == contents(Path("out/derivatives"))
    run("himce-bids data out group --name mean --permutations 1000")
    assert "all 128 sign flips" in Path("out/logs/methods.md").read_text()
    assert Path("out/report.html").read_text().count('<h2 id="group-') == 2


def test_both_forms_of_format_2_are_exported(unpack, run):
    unpack("format2")
    for out in ("full", "compact"):
        run(f"himce export {out} {out}-copies")
    assert contents(Path("full-copies")) == contents(Path("full/derivatives"))
    maps = sorted(Path("compact-copies").glob("imp-*/sub-01/func/*statmap.nii.gz"))
    mean = load(next(Path("compact").glob("sub-01/func/*desc-mean_statmap.nii.gz")))
    np.testing.assert_allclose(np.mean(list(map(load, maps)), axis=0), mean, atol=1e-6)
    assert len(maps) == 3 and mean.all()


@pytest.mark.parametrize("archive", ["format1_tables", "format2"])
@pytest.mark.parametrize("out, series, column", [("wide", "table", "left1"), ("long", "score", "score")])
def test_stored_tables_get_a_group_level(unpack, run, archive, out, series, column):
    unpack(archive)
    assert "imputation model" not in run(f"himce table {out}.tsv {out} group --model age --permutations 19")
    stored = pd.read_csv(f"{out}/imputed.tsv", sep="\t").query("`.imp` > 0")
    stored = stored.query("tract == 'left' and node == 1") if out == "long" else stored
    slopes = [np.polyfit(own["age"], own[column], 1)[0] for _, own in stored.groupby(".imp")]
    found = pd.read_csv(f"{out}/group/{series}_contrast-age_results.tsv", sep="\t")
    assert (
        found["effect"][1] == pytest.approx(np.mean(slopes))
        and "Group analysis" in Path(out, "report.html").read_text()
    )
