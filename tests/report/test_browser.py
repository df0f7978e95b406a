"""The report in Chromium. Any console message, error or request fails a test."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from cohorts import AFFINE, NAME, SERIES, SHAPE, describe, labels, load, save

from himce_bids.outputs.folder.record import read_record
from himce_bids.report.page import write_report

HOSTILE = "</script><script>document.title='hacked'</script>$\\x$"
LAPTOP, PHONE = {"width": 1280, "height": 720}, {"width": 375, "height": 700}


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser, tmp_path):
    page, noise = browser.new_page(viewport=LAPTOP), []
    alone = tmp_path / "alone.html"
    page.on("pageerror", lambda error: noise.append(error))
    page.on("console", lambda message: noise.append(message.text))
    page.on("request", lambda request: request.url.startswith(("data:", alone.as_uri())) or noise.append(request.url))

    def visit(out):
        page.goto(shutil.copy(out / "report.html", alone).as_uri())
        page.wait_for_selector(".viewer .key i")
        return page

    yield visit
    page.close()
    assert noise == []


@pytest.mark.figures
def test_the_first_screen_the_pictures_and_users_text(cohort, app, show, tmp_path):
    regions = np.broadcast_to(np.array([1, 2, 2, 3, 3, 3, 3, 3, 3], "i2")[:, None, None], SHAPE)
    atlas = save(tmp_path / "atlas.nii", regions)
    (tmp_path / "atlas.tsv").write_text(f"index\tname\n1\t{HOSTILE}\n2\t=cmd()\n3\tplain\n")
    table = cohort.root / "participants.tsv"
    table.write_text(table.read_text().replace("\tb\n", "\t<img src=x>\n"))
    app(cohort.root, cohort.out, "participant", "--atlas", atlas)
    app(cohort.root, cohort.out, "group", "--model", "group", "--permutations", 19, "--name", "groups")
    assert "\t'=cmd()\t" in (cohort.out / f"qc/{SERIES}_rois.tsv").read_text()
    page = show(cohort.out)
    assert page.title() == "himce-bids report" and "missing at random" in page.inner_text("#assumption")
    answers = page.locator(".answers > div")
    assert "90% intervals covered" in answers.nth(0).inner_text()
    assert f"{cohort.hidden.any(0).sum()} voxels" in answers.nth(1).inner_text()
    assert "--shift" in answers.nth(2).inner_text()
    assert all(own.bounding_box()["y"] + own.bounding_box()["height"] < LAPTOP["height"] for own in answers.all())
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list(cohort.out.rglob("*.png"))) and all(widths)
    for expected in ([48, 96, 288], [288, 96, 48]):
        page.locator("#rois-1 th", has_text="Complete").click()
        cells = [page.locator(f"#rois-1 td:nth-child({at})").all_inner_texts() for at in (2, 3)]
        assert [int(a) + int(b) for a, b in zip(*cells, strict=True)] == expected
    assert page.locator("#rois-1 td:first-child").all_inner_texts() == ["plain", "=cmd()", HOSTILE]
    for size in (LAPTOP, PHONE):
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        for _ in range(2):
            page.evaluate("new Promise(requestAnimationFrame)")
        assert page.evaluate(
            "[...document.querySelectorAll('.table .scroll')].every(own => !own.checkVisibility() || "
            "own.scrollWidth <= own.clientWidth + 1)"
        )


def reading(viewer, layer):
    """The coordinates, and the text, that a viewer shows for a layer."""
    options = viewer.locator(".layer option").all_inner_texts()
    viewer.locator(".layer").select_option(index=next(at for at, text in enumerate(options) if text.endswith(layer)))
    text = viewer.locator("output", has_text=layer).inner_text()
    return [int(own.split()[2]) for own in viewer.locator(".slices label span").all_inner_texts()], text


@pytest.mark.parametrize("stored", ["RAS", "LAS"])
def test_the_viewer_reads_the_files_values_with_left_on_the_left(cohort, app, show, stored):
    """The holes are in the left, posterior, inferior corner, however the files store their axes."""
    for label, values in zip(labels(12), cohort.given, strict=True):
        image = nib.Nifti1Image(values, AFFINE).as_reoriented([[0, 1 if stored == "RAS" else -1], [1, 1], [2, 1]])
        image.to_filename(describe(cohort.root, 12) / NAME.format(label))
    app(cohort.root, cohort.out, "participant")
    app(cohort.root, cohort.out, "group")
    page = show(cohort.out)
    coverage, results = page.locator(".viewer").all()
    for viewer in (coverage, results):
        reading(viewer, "Subjects with data" if viewer is coverage else "no threshold")
        viewer.locator("input").nth(2).fill("0")
        axial = viewer.locator("canvas").nth(2)
        assert axial.locator("..").locator("b").all_inner_texts() == ["L", "R"]
        box = axial.bounding_box()
        axial.click(position={"x": box["width"] * 1.5 / SHAPE[0], "y": box["height"] * (1 - 0.5 / SHAPE[1])})
        viewer.locator("span", has_text="x = -9 mm").wait_for()
    where, text = reading(coverage, "Subjects with data")
    assert where == [-9, -9, -6] and text.endswith(f"about {100 * np.mean(~cohort.hidden[:, 1, 0, 0]):.0f}%")
    for layer, name in (("no threshold", "z"), ("Missing information", "fmi")):
        values = load(next(cohort.out.glob(f"group/*_stat-{name}_statmap.nii.gz")))
        shown = float(re.search(r"-?[\d.]+", reading(results, layer)[1])[0])
        true = values[1 if stored == "RAS" else -2, 0, 0]
        assert shown == pytest.approx(min(true, 0.6) if name == "fmi" else true, abs=0.07 if name == "z" else 0.003)


def test_a_table_of_ten_thousand_subjects_is_paged_sorted_and_searched(cohort, app, show):
    app(cohort.root, cohort.out, "participant")
    path = cohort.out / f"qc/{SERIES}_summary.json"
    content = json.loads(path.read_text())
    row = content["tables"]["subjects"][0] | {"flag": ""}
    rows = [row | {"subject": f"sub-{i}", "missing": 7919 * i % 10_000} for i in range(9999)]
    content["tables"]["subjects"] = [*rows, row | {"subject": HOSTILE, "missing": 10_000}]
    path.write_text(json.dumps(content))
    write_report(cohort.out, read_record(cohort.out))
    page = show(cohort.out)
    page.locator("summary", has_text="flagged as outliers").click()
    table = page.locator("#subjects-1")
    assert table.locator("output").inner_text() == "1 to 15 of 10,000" and table.locator("tbody tr").count() == 15
    table.locator("th", has_text="Missing").click(click_count=2)
    assert table.locator("td:nth-child(2)").all_inner_texts()[:3] == ["10,000", "9,999", "9,998"]
    assert table.locator("td").first.inner_text() == HOSTILE and page.title() == "himce-bids report"
    table.get_by_label("Next page").click()
    assert table.locator("td:nth-child(2)").first.inner_text() == "9,985"
    table.locator("input").fill("sub-4321")
    assert table.locator("td:first-child").all_inner_texts() == ["sub-4321"]
