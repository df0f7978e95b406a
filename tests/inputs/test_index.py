"""The index that pybids makes."""

import json
import shutil
import subprocess
import sys

import bids
import pytest
from cohorts import NAME, save

from himce_bids.inputs.bids.layout import index
from himce_bids.runtime.events import Events


def names(root, database=None):
    return [str(file.relative) for file in index(root, database, Events())]


def test_prefixes_unknown_entities_and_links_are_listed_and_loops_end(tmp_path):
    root = tmp_path / "my data [1]"
    wanted = ["mri/smwp1sub-01_T1w.nii", "sub-01/sub-01_novel-x_map.nii.gz", "sub-01/stats/con_0001.hdr"]
    others = ["sub-01/figures/sub-01.nii", "derivatives/sub-01.nii", "sub-01/.a.nii", "sub-01/a.json", "atlas.nii"]
    for path in [*(root / name for name in wanted + others), tmp_path / "elsewhere/map.nii"]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    (root / "sub-01/again").symlink_to(root)
    (root / "sub-02").symlink_to(tmp_path / "elsewhere")
    (root / "sub-02/dropped.nii").symlink_to(tmp_path / "absent")
    assert names(root) == [*wanted, "sub-02/dropped.nii", "sub-02/map.nii"]


@pytest.mark.parametrize("about", [[1], {"DatasetType": "derivative", "GeneratedBy": {"Name": "x"}}])
def test_a_description_of_an_unusual_shape_is_no_obstacle(cohort, about):
    (cohort.root / "dataset_description.json").write_text(json.dumps(about))
    assert len(names(cohort.root)) == 12


def test_a_kept_index_is_used_until_the_dataset_changes(cohort, app, tmp_path, monkeypatch):
    words = cohort.root, cohort.out, "participant", "--dry-run", "--covariates", "--bids-database-dir"
    assert "subjects: 12" in app(*words, tmp_path / "index")
    with monkeypatch.context() as patch:
        patch.delattr(bids.BIDSLayoutIndexer, "_index_dir")
        assert "subjects: 12" in app(*words, tmp_path / "index")
    save(cohort.root / NAME.format("13"), cohort.given[1])
    assert "subjects: 13" in app(*words, tmp_path / "index")
    shutil.rmtree(cohort.root / "sub-02/func")
    assert "subjects: 12" in app(*words, tmp_path / "index")
    assert "overlaps the input" in app(*words, cohort.root / "index", code=73)


def test_another_programs_index_is_left_alone(cohort, tmp_path):
    bids.BIDSLayout(cohort.root, validate=False, database_path=tmp_path / "index")
    before = (tmp_path / "index/layout_index.sqlite").read_bytes()
    assert len(names(cohort.root, tmp_path / "index")) == 12
    assert (tmp_path / "index/layout_index.sqlite").read_bytes() == before


def test_tables_and_workers_do_not_load_pybids():
    code = "import sys, himce_bids.workflows.table, himce_bids.imputation.tasks; sys.exit('bids' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
