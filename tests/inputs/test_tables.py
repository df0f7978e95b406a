import gzip

import numpy as np
import pandas as pd
import pytest

from himce_bids.cohort.design.covariates import choose_covariates
from himce_bids.formats.table_writer import table_text
from himce_bids.formats.tables import read_table
from himce_bids.inputs.bids.atlas import read_names
from himce_bids.inputs.bids.participants import read_participants
from himce_bids.inputs.tables.subjects import column_descriptions
from himce_bids.runtime.errors import DataError
from himce_bids.runtime.events import Events

SUBJECTS = ["001", "002", "003", "004"]
HEADER = "participant_id\tage\tsite\n"
ROWS = "sub-001\t20.5\tZürich\nsub-002\t31\tNone\nsub-003\tn/a\tZürich\nsub-004\t47.25\tNone\n"
CLEAN = HEADER + ROWS
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "mixed encodings": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "full-width digits": CLEAN.replace("31", "\uff13\uff11"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "commas": CLEAN.replace("\t", ","),
    "spaces": CLEAN.replace("\t", "   "),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace("\t", ";"),
    "title": "Study 7, wave 2\t\t\n\n" + CLEAN,
    "empty rows": HEADER + "\t\t\n\n" + ROWS + "\t\t\n",
    "stray spaces": CLEAN.replace("\t", " \t\xa0"),
    "trailing separators": CLEAN.replace("\n", "\t\n"),
    "letter case": CLEAN.replace("participant_id", "Participant ID").replace("sub-", "SUB-"),
    "row order": HEADER + "".join(reversed(ROWS.splitlines(True))),
    "bare ids": CLEAN.replace("sub-", ""),
    "stripped zeros": CLEAN.replace("sub-00", ""),
    "NA": CLEAN.replace("n/a", "NA"),
    "empty cell": CLEAN.replace("n/a", ""),
    "quotes": "\n".join(",".join(f'"{cell}"' for cell in line.split("\t")) for line in CLEAN.splitlines()),
    "a row twice": CLEAN + ROWS.splitlines(True)[0],
}


def read(tmp_path, content, subjects=SUBJECTS, session=None):
    (tmp_path / "participants.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    events = Events()
    return read_participants(
        [tmp_path], subjects, subjects, dict.fromkeys(subjects * bool(session), session), events
    ), events


def said(events):
    return " ".join(item["text"] for item in events.items)


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_reads_as_the_clean_file(tmp_path, form):
    frame = read(tmp_path, FORMS[form])[0].frame
    np.testing.assert_array_equal(frame["age"], [20.5, 31, np.nan, 47.25])
    assert list(frame["site"]) == ["Zürich", "None", "Zürich", "None"]


def test_odd_cells_are_handled_and_logged(tmp_path):
    found, events = read(tmp_path, CLEAN.replace("31", "89+").replace("n/a", "unknown").replace("None", "NONE", 1))
    np.testing.assert_array_equal(found.frame["age"], [20.5, 89, np.nan, 47.25])
    assert found.frame["site"].nunique() == 2
    assert "'89+' in age was read as 89" in said(events) and "'unknown'" in said(events)


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN + "sub-002\t32\tNone\n", "rows for 002 that disagree on age"),
        (CLEAN.replace("participant_id", "who"), "no participant_id column"),
        (CLEAN.replace("site", "age"), "more than one column named age"),
        (CLEAN + "sub-005\t1\ta\tb\n", "line 6"),
        (CLEAN.replace("31", '"31'), "unclosed quote"),
        (b"PK\x03\x04", "workbook"),
        ("\n", "is empty"),
    ],
)
def test_broken_tables_are_named(tmp_path, content, message):
    with pytest.raises(DataError, match=f"participants.tsv.*{message}"):
        read(tmp_path, content)


def test_an_ambiguous_number_is_never_guessed(tmp_path):
    found, _ = read(tmp_path, "participant_id;icv\n001;1,234\n002;1,456\n")
    with pytest.raises(DataError, match=r"line 2: '1,234'.*decimal mark or a thousands"):
        found.find("icv")
    assert list(read(tmp_path, "participant_id\ticv\n001\t1,234\n002\t1,456.5\n")[0].frame["icv"][:2]) == [1234, 1456.5]


def test_sessions_and_phenotype_tables_are_joined(tmp_path):
    for i, subject in enumerate(SUBJECTS):
        (tmp_path / f"sub-{subject}").mkdir()
        (tmp_path / f"sub-{subject}/sub-{subject}_sessions.tsv").write_text(
            f"session_id\tage\nses-1\t{i}\nses-2\t{i + 9}"
        )
    (tmp_path / "phenotype").mkdir()
    (tmp_path / "phenotype/iq.tsv").write_text(
        "participant_id\tsession_id\tiq\nsub-002\tses-1\t90\nsub-002\tses-2\t95\n"
    )
    frame = read(tmp_path, CLEAN, session="2")[0].frame
    assert list(frame["age"]) == [9, 10, 11, 12] and frame["iq"]["002"] == 95 and "site" in frame


@pytest.fixture
def many(tmp_path, rng):
    subjects, age = [f"{i:02d}" for i in range(24)], rng.uniform(20, 70, 24).round(1)
    table = pd.DataFrame({"participant_id": subjects, "age": age, "months": 12 * age, "scanner": "Prisma"})
    table = table.assign(
        notes=[f"note {own}" for own in subjects],
        site=list("abc") * 8,
        **dict(zip("xy", rng.random((2, 24)), strict=True)),
    )
    table.loc[0, "site"] = None
    return read(tmp_path, table.to_csv(sep="\t", index=False), subjects)


def test_unusable_covariates_are_left_out_with_their_reason(many):
    X, used = choose_covariates(many[0], None, None, many[1])
    assert used == ["age", "site", "x"] and X.shape == (24, 5)
    for text in ("months left out: it is collinear", "scanner left out: it is constant", "notes left out: it is free"):
        assert text in said(many[1])
    assert "y left out: 24 subjects carry only 4" in said(many[1]) and "missing for 00, who are kept" in said(many[1])


@pytest.mark.parametrize("name", ["months", "scanner", "notes", "absent"])
def test_an_unusable_covariate_is_an_error_if_named(many, name):
    with pytest.raises(DataError, match=name):
        choose_covariates(many[0], ["age", name], None, many[1])


def test_model_terms_enter_the_design(many):
    X, _ = choose_covariates(many[0], [], "Age * x", many[1])
    product = many[0].frame["age"] * many[0].frame["x"]
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, product)[0], product)


@pytest.mark.parametrize(
    "content",
    [
        "index\tname\n7\tB\n2\tA\n",
        "Name;ID\r\nA;2.0\r\nB;7.0\r\n",
        "# A colour table\n2 A 1 1 1 0\n7 B 2 2 2 0\n",
        "2,A\n7,B",
    ],
)
def test_label_names_are_joined_by_index(tmp_path, content):
    (tmp_path / "labels.tsv").write_text(content)
    assert read_names(tmp_path / "labels.tsv", Events()) == {2: "A", 7: "B"}


def test_formulas_stay_text_and_numbers_stay_numbers():
    text = table_text(pd.DataFrame({"=a": ["=cmd()", "-x", "-1.5"], "b": [-1.0, 2, np.nan]}))
    assert text == "'=a\tb\n'=cmd()\t-1\n'-x\t2\n-1.5\tn/a\n"


def test_spellings_of_one_level_are_merged(tmp_path):
    (tmp_path / "t.csv").write_text("id,tract\n1,cst\n2,cst\n3,CST.\n4,\uff43\uff53\uff54\n5,c.st\n", "utf-8")
    levels = read_table(tmp_path / "t.csv", ["id"], Events()).levels("tract", Events())
    assert list(levels) == ["cst"] * 4 + ["c.st"]


def test_signs_are_signs_in_numbers_and_levels_in_text(tmp_path):
    rows = ["\u22122\t+\t$0-20k\t$5", "\u20131.5\t-\t$20k+\t$7.5", "1e\u22122\t+\t$0-20k\t-", "-\tn/a\t$20k+\t$1"]
    content = "participant_id\tchange\tcarrier\tincome\tpay\n" + "\n".join(
        map("\t".join, zip(SUBJECTS, rows, strict=True))
    )
    frame = read(tmp_path, content)[0].frame
    np.testing.assert_array_equal(frame[["change", "pay"]], [[-2, 5], [-1.5, 7.5], [0.01, np.nan], [np.nan, 1]])
    assert list(frame["carrier"][:3]) == ["+", "-", "+"] and set(frame["income"]) == {"$0-20k", "$20k+"}


def test_age_and_sex_come_first_and_identifiers_never(tmp_path, rng):
    subjects = [f"{100 + 3 * i}" for i in range(30)]
    table = pd.DataFrame({"participant_id": subjects, "record_id": rng.permutation(900)[:30], "n": range(30)})
    table = table.assign(label=list(map(int, subjects)), **dict(zip("vwxyz", rng.random((5, 30)), strict=True)))
    table = table.assign(Sex=["f", "m"] * 15, age_years=rng.permutation(50)[:30] + 20)
    found, events = read(tmp_path, table.to_csv(sep="\t", index=False), subjects)
    assert choose_covariates(found, None, None, events)[1] == ["Sex", "age_years", "v", "w", "x"]
    assert "record_id, n, label left out: it is an identifier" in said(events)


def test_codes_that_the_sidecar_explains_are_levels(tmp_path):
    subjects = [f"{i:02d}" for i in range(24)]
    (tmp_path / "participants.json").write_text('{"site": {"Levels": {"1": "a", "2": "b", "3": "c"}}}')
    rows = "".join(f"{subject}\t{i % 3 + 1}\n" for i, subject in enumerate(subjects))
    found, events = read(tmp_path, "participant_id\tsite\n" + rows, subjects)
    assert choose_covariates(found, None, None, events)[0].shape == (24, 3)
    assert choose_covariates(found, [], "site", events)[0].shape == (24, 2) and "write C(site)" in said(events)


@pytest.mark.parametrize("delimiter", "\t, ")
def test_a_table_past_a_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, delimiter):
    monkeypatch.setattr("himce_bids.runtime.limits.TABLE_CELLS", 1000)
    monkeypatch.delattr("himce_bids.formats.tables._split")
    (tmp_path / "t.csv").write_text((delimiter.join("1" * 20) + "\n") * 51)
    with pytest.raises(DataError, match="limit of 1,000 cells"):
        read_table(tmp_path / "t.csv", [], Events())


def test_a_packed_table_reads_as_the_plain_one_with_its_sidecar(tmp_path, monkeypatch):
    path, packed = tmp_path / "t.tsv.gz", gzip.compress(CLEAN.encode() + b" " * 5000)
    path.write_bytes(packed)
    (tmp_path / "t.json").write_text('{"age": {"Units": "years"}}')
    assert list(read_table(path, [], Events()).frame["age"]) == ["20.5", "31", "", "47.25"]
    assert column_descriptions(path, Events()) == {"age": {"Units": "years"}}
    for broken in (packed[:-9], CLEAN.encode()):
        path.write_bytes(broken)
        with pytest.raises(DataError, match=r"t\.tsv\.gz is not a whole gzip file"):
            read_table(path, [], Events())
    path.write_bytes(packed)
    monkeypatch.setattr("himce_bids.runtime.limits.TABLE_BYTES", 1000)
    with pytest.raises(DataError, match="larger than the limit"):
        read_table(path, [], Events())


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_accounting_formats_are_negative_numbers(tmp_path, form):
    content = CLEAN.replace("20.5", form.format(20.5)).replace("31", form.format(31))
    np.testing.assert_array_equal(read(tmp_path, content)[0].frame["age"], [-20.5, -31, np.nan, 47.25])
