import json
import subprocess
import sys

import numpy as np
from cohorts import BIN, SHAPE, save

from himce_bids.cli.app import build_parser
from himce_bids.cli.common import METHODS
from himce_bids.engine import methods


def test_help_loads_no_heavy_library():
    code = (
        "import sys, contextlib; from himce_bids.cli.app import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "assert not {'numpy', 'rich', 'pandas', 'nibabel'} & set(sys.modules)"
    )
    assert "--participant-label" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_the_parser_offers_every_method():
    assert set(METHODS) == set(methods.METHODS)


def test_the_boutiques_descriptor_is_valid_and_its_command_runs(cohort, app, tmp_path):
    descriptor, invocation = tmp_path / "descriptor.json", tmp_path / "invocation.json"
    descriptor.write_bytes(subprocess.check_output([BIN / "himce-bids", "--bids-exec-spec"]))
    assert "OK" in subprocess.check_output([BIN / "bosh", "validate", descriptor], text=True)
    inputs = {"bids_dir": str(cohort.root), "output_dir": str(cohort.out), "analysis_level": "participant"}
    invocation.write_text(json.dumps(inputs | {"dry_run": True, "exclude_participant": ["01", "02"]}))
    simulated = subprocess.check_output([BIN / "bosh", "exec", "simulate", descriptor, "-i", invocation], text=True)
    assert "subjects: 10" in app(*simulated.split("himce-bids ", 1)[1].split())
    standard = {"InputDataset": [str(cohort.root)], "OutputLocation": str(cohort.out), "AnalysisLevel": "participant"}
    invocation.write_text(json.dumps(standard))
    simulated = subprocess.check_output([BIN / "bosh", "exec", "simulate", descriptor, "-i", invocation], text=True)
    assert simulated.split("himce-bids ", 1)[1].split() == list(inputs.values())


def test_infinite_bounds_parse():
    assert build_parser().read(["a", "b", "participant", "--bounds", "-inf", "-1e3"]).bounds == [-np.inf, -1000]


def test_no_library_warning_reaches_the_terminal(cohort, tmp_path):
    atlas = save(tmp_path / "atlas.nii", 1 + (np.indices(SHAPE, "i2")[0] > 1).astype("i2"))
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\t視覚野\n2\t運動野\n")
    command = [BIN / "himce-bids", cohort.root, cohort.out, "participant", "--atlas", atlas, "-m", "2", "--nprocs", "1"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "Glyph" not in said + next(cohort.out.glob("logs/*.log")).read_text() and ".py" not in said
    assert "視覚野" in (cohort.out / "report.html").read_text()
