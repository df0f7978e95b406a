"""Whatever is typed, the parsers give a result or a clear error, and what was observed comes back unchanged."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from himce_bids.cohort.design.contrasts import parse_contrasts
from himce_bids.cohort.design.formulas import model_matrix
from himce_bids.cohort.design.participants import Participants
from himce_bids.formats.tables import read_table
from himce_bids.inputs.importing.patterns import find_files
from himce_bids.inputs.tables.layout import ColumnRoles, read_layout
from himce_bids.runtime.errors import HimceError
from himce_bids.runtime.events import Events

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)


def pieces(*words, most=12):
    return st.lists(st.sampled_from(words) | st.text(max_size=2), max_size=most).map("".join)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    columns = {"a": rng.normal(size=18), "b": rng.normal(size=18), "g": np.array(list("xyz") * 6, object)}
    frame = pd.DataFrame(columns, list(map(str, range(18))))
    return Participants(frame, dict.fromkeys(frame, "people.tsv"), cells=dict(frame.astype(str)))


@seeded
@given(
    pieces(
        "id",
        "x",
        "1",
        "2.5",
        "1,5",
        "-9999",
        "0",
        "n/a",
        "inf",
        "\t",
        "\t",
        "\n",
        "\n",
        ",",
        ";",
        '"',
        " ",
        "#",
        most=40,
    ).map(lambda text: text.encode(errors="surrogatepass"))
    | st.binary(max_size=40),
    st.sampled_from([b"", b"id\tx\n", b"id\tx\ty\n"]),
    st.sampled_from([ColumnRoles(), ColumnRoles(position=["x"]), ColumnRoles(block="x"), ColumnRoles(split_names="_")]),
)
def test_any_bytes_are_a_table_or_a_clear_error(tmp_path, body, header, roles):
    (path := tmp_path / "in.tsv").write_bytes(header + body)
    try:
        layout = read_layout(path, roles, [], Events())
    except HimceError as error:
        assert "in.tsv" in str(error) or "--" in str(error)
    else:
        assert all(cells.Y.shape == (len(layout.subjects), len(layout.block)) for cells in layout.measures)


@seeded
@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12) | st.none()] * 2), min_size=2, max_size=8),
    st.sampled_from("\t,;|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_numbers_come_back_exactly(tmp_path, rows, delimiter, encoding, ending):
    frame = pd.DataFrame(rows, columns=["x", "y"], dtype=float).rename_axis("id")
    frame.to_csv(tmp_path / "in.csv", sep=delimiter, encoding=encoding, lineterminator=ending, na_rep="n/a")
    table = read_table(tmp_path / "in.csv", ["id"], Events(), decimal=".")
    np.testing.assert_array_equal([table.numbers("x"), table.numbers("y")], frame.to_numpy().T)
    np.testing.assert_array_equal(table.as_read("x").astype(float), frame["x"])


@seeded
@given(pieces(*"abg01+-*/:()`,|~^=[]' ", "C(", "I(", "**", "poly(", "levels=", "log(", "(1|g)", ".mean()"))
def test_any_formula_is_a_finite_matrix_or_a_clear_error(people, formula):
    try:
        model = model_matrix(formula, people, Events())
    except HimceError as error:
        assert "--model" in str(error)
    else:
        assert np.isfinite(model.matrix).all(axis=None) and len(model.matrix) + len(model.dropped) == 18


@seeded
@given(pieces(*"abgxy012+-*/=,()[]`. ", "g[y]", "g[x]", "intercept", "==", "1e999"))
def test_any_contrast_is_testable_or_a_clear_error(people, text):
    try:
        (contrast,) = parse_contrasts([text], model_matrix("a + b + g", people, Events()).terms)
    except HimceError as error:
        assert "--contrast" in str(error)
    else:
        assert np.linalg.matrix_rank(contrast.matrix) == len(contrast.matrix) > 0 and contrast.name.isalnum()


@seeded
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4).filter(any))
def test_sums_give_their_weights(people, weights):
    text = "w=" + " ".join(f"{by:+d} * {name}" for by, name in zip(weights, ["a", "b", "g[y]", "g[z]"], strict=True))
    (contrast,) = parse_contrasts([text], model_matrix("a + b + g", people, Events()).terms)
    assert contrast.matrix.tolist() == [[0, *weights]]


@seeded
@given(pieces("{subject}", "{session}", "{", "}", "*", "**/", "?", "[lr]", "[", "]", "s1", "/", "con", ".nii", "\0"))
def test_any_pattern_finds_files_or_gives_a_clear_error(tmp_path, pattern):
    (tmp_path / "a/b/c/s1").mkdir(parents=True, exist_ok=True)
    (tmp_path / "a/b/c/s1/con.nii").touch()
    try:
        found = find_files(f"{tmp_path}/a/b/c/{pattern}", "--maps")
    except HimceError as error:
        assert "--maps" in str(error)
    else:
        assert [source.path.name for _, source in found] == ["con.nii"]


@seeded
@given(st.text(st.characters(exclude_characters="/\0", exclude_categories=["Cs"]), min_size=1, max_size=12))
def test_a_subject_comes_back_as_it_is_named(tmp_path_factory, name):
    (path := tmp_path_factory.mktemp("names") / f"con_{name}.nii").touch()
    assert [fields for fields, _ in find_files(f"{path.parent}/con_{{subject}}.nii", "--maps")] == [{"subject": name}]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a = b", [[0, 1, -1, 0, 0]]),
        ("a == 2 * b", [[0, 1, -2, 0, 0]]),
        ("x = y = z", [[0, 0, 0, -1, 0], [0, 0, 0, 1, -1]]),
        ("a=a", [[0, 1, 0, 0, 0]]),
        ("y=g[y] - g[z]", [[0, 0, 0, 1, -1]]),
        ("mine=b", [[0, 0, 1, 0, 0]]),
    ],
)
def test_an_equation_is_a_difference(people, text, weights):
    assert parse_contrasts([text], model_matrix("a + b + g", people, Events()).terms)[0].matrix.tolist() == weights
