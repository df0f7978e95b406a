"""Arrange a folder of per-subject maps as a BIDS derivative dataset that himce-bids can read.

    python examples/arrange_as_bids.py my-dataset maps/*.nii.gz --space MNI152NLin6Asym

Subjects are numbered in the order of the file names. code/sources.tsv records which file became whom, and
participants.tsv is left for you to add covariates to.
"""

import argparse
import json
from pathlib import Path

import nibabel as nib


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", type=Path, help="a new folder")
    parser.add_argument("maps", type=Path, nargs="+", help="one NIfTI or Analyze map per subject")
    parser.add_argument("--space", default="MNI152NLin6Asym")
    parser.add_argument("--task", default="main")
    parser.add_argument("--contrast", default="main")
    options = parser.parse_args()
    if options.dataset.exists():
        parser.error(f"{options.dataset} exists; name a new folder first, then the maps")

    sources = {f"sub-{number:02d}": path for number, path in enumerate(sorted(options.maps), 1)}
    entities = f"task-{options.task}_space-{options.space}_contrast-{options.contrast}"
    for subject, source in sources.items():
        image = nib.squeeze_image(nib.load(source))
        folder = options.dataset / subject / "func"
        folder.mkdir(parents=True)
        values = image.get_fdata(dtype="f8" if image.get_data_dtype().itemsize == 8 else "f4")
        nib.Nifti1Image(values, image.affine).to_filename(folder / f"{subject}_{entities}_stat-effect_statmap.nii.gz")

    description = {
        "Name": options.dataset.name,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "arrange_as_bids.py"}],
    }
    (options.dataset / "dataset_description.json").write_text(json.dumps(description, indent=2))
    (options.dataset / "participants.tsv").write_text("\n".join(["participant_id", *sources]) + "\n")
    (options.dataset / "code").mkdir()
    rows = [f"{subject}\t{source.name}\n" for subject, source in sources.items()]
    (options.dataset / "code" / "sources.tsv").write_text("participant_id\tsource\n" + "".join(rows))
    print(f"Arranged {len(sources)} maps. Next: himce-bids {options.dataset} OUT_DIR participant")


if __name__ == "__main__":
    main()
