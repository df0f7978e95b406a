import numpy as np
import pytest
from cohorts import SHAPE, corner_holes, save, smooth_maps, summary, write_dataset


def test_overconfidence_is_called_out(cohort, app):
    options = ["--method", "hima", "--method-option", "fit_iterations=1", "burn_in=0", "inner=1"]
    root = write_dataset(cohort.root, cohort.given[:, :6, :6, :4] + 0)
    assert "intervals are too narrow" in app(root, cohort.out, "participant", *options)
    verdict = summary(cohort.out)["verdict"]
    assert verdict["level"] == "bad" and "Do not analyse these files yet" in (cohort.out / "report.html").read_text()
    assert len(verdict["advice"]) == len(verdict["concerns"]) and all(remedy for _, remedy in verdict["advice"])


def test_thin_evidence_is_called_out(cohort, app):
    cohort.truth[0, 0, 0, 0] = 0
    assert "evidence is thin" in app(write_dataset(cohort.root, cohort.truth), cohort.out, "participant")


def test_outliers_and_an_ignored_cause_of_missingness_are_flagged(cohort, app, rng):
    maps = np.where(corner_holes(30), 0, smooth_maps(rng, 30))
    maps[1] *= 5
    maps[3, :, :, 2:] = 0
    write_dataset(cohort.root, maps)
    rows = [f"sub-{i + 1:02d}\t{'old' if i % 3 == 0 else 'new'}" for i in range(30)]
    (cohort.root / "participants.tsv").write_text("\n".join(["participant_id\tscanner", *rows]))
    assert "associated with scanner" in app(cohort.root, cohort.out, "participant", "--covariates")
    flags = {row["subject"]: row["flag"] for row in summary(cohort.out)["tables"]["subjects"]}
    assert (flags["sub-02"], flags["sub-03"], flags["sub-04"]) == ("noisy", "", "many gaps")


def test_the_headline_speaks_for_the_atlas_if_it_has_the_evidence(cohort, app, rng, tmp_path):
    write_dataset(cohort.root, np.where(corner_holes(30), 0, smooth_maps(rng, 30)))
    labels = np.zeros(SHAPE, "i2")
    for side, scope in ((3, "in the atlas"), (1, "everywhere")):
        labels[:] = 0
        labels[:side, :side, :side] = 1
        atlas = save(tmp_path / "atlas.nii", labels)
        said = app(cohort.root, cohort.out, "participant", "--atlas", atlas, "--overwrite")
        result = summary(cohort.out)
        rows = {row["scope"]: row for row in result["tables"]["validation"]}
        inside, outside = rows["in the atlas"], rows["outside the atlas"]
        assert inside["withheld"] == result["tables"]["rois"][1]["withheld"]
        assert inside["withheld"] + outside["withheld"] == rows["everywhere"]["withheld"]
        assert result["validation"]["cov90"] == pytest.approx(rows[scope]["cov90"])
        assert ("values in the atlas" in " ".join(said.split())) == (scope == "in the atlas")
