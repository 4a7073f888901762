import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpa.data.tables import MAX_LINE, read_annotation_table, read_pair_table, read_target_first_table
from gpa.errors import UserError

PAIRS = [("a 1.jpg", "é2.jpg"), ("b1.jpg", "b2.jpg")]
YS, XS = [-1, 5, *range(100, 116)], [-1, -1, -31, *range(20, 35)]
ROWS = {
    "pairs": [["from", "to"], *map(list, PAIRS)],
    "annotation": [["name", "keypoints_y", "keypoints_x"], ["a 1.jpg", str(YS), str(XS)], ["é2.jpg", str(XS), str(YS)]],
}

savings = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "changes": st.sets(st.sampled_from(["upper", "blank", "title", "index", "extra", "reversed"])),
    }
)


def save(path, rows, delimiter, quoting, ending, encoding, changes):
    header, *body = rows
    rows = [[cell.upper() for cell in header] if "upper" in changes else header, *body]
    if "reversed" in changes:
        rows = [row[::-1] for row in rows]
    if "index" in changes:
        rows = [[n - 1 if n else "", *row] for n, row in enumerate(rows)]
    if "extra" in changes:
        rows = [[*row, "True" if n else "segm"] for n, row in enumerate(rows)]
    if "blank" in changes:
        rows = [*rows[:2], [], [""] * len(rows[0]), *rows[2:], []]
    if "title" in changes:
        rows = [["Pairs from PATN to train on"], *rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


@settings(max_examples=150)
@given(savings)
def test_a_pairs_table_reads_the_same_however_it_is_saved(tmp_path, saving):
    rows = read_pair_table(save(tmp_path / "t.csv", ROWS["pairs"], **saving), problems := [])
    assert ([(row.source, row.target) for row in rows], problems) == (PAIRS, [])


@settings(max_examples=150)
@given(savings)
def test_an_annotation_table_reads_the_same_however_it_is_saved(tmp_path, saving):
    table = read_annotation_table(save(tmp_path / "t.csv", ROWS["annotation"], **saving), problems := [])
    assert (table.names, problems) == (["a 1.jpg", "é2.jpg"], [])
    np.testing.assert_array_equal(table.points[0], [[np.nan, np.nan], *zip(XS[1:], YS[1:], strict=True)])


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_pair_table, "a.jpg,b.jpg\n", "direction is unknown"),
        (read_pair_table, "from,to,to\n", "heads two columns"),
        (read_pair_table, "x" * (MAX_LINE + 1), "line 1: it has more than"),
        (read_pair_table, "PK\3\4\0\0\0\xff", "not a text file"),
        (read_annotation_table, f"a.jpg:{YS}:{XS}\n", "y and x cannot be told apart"),
    ],
    ids=["no header", "two columns", "long line", "binary", "no annotation header"],
)
def test_an_ambiguous_table_is_refused(reader, text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        reader(tmp_path / "t.csv", [])


def test_no_row_is_dropped_in_silence(tmp_path):
    (tmp_path / "t.csv").write_text(f"name:keypoints_y:keypoints_x\na.jpg:{YS[1:]}:{XS}\nb.jpg\nTotal: 2\n")
    assert read_annotation_table(tmp_path / "t.csv", problems := []).names == []
    assert [(x.line, x.severity) for x in problems] == [(2, "error"), (3, "error"), (4, "warning")]


@settings(max_examples=300)
@given(
    st.sampled_from(
        [
            (read_pair_table, b'from,to\na.jpg,"b.jpg"\n'),
            (read_target_first_table, b"img/a.jpg,img/b.jpg,img/c.jpg\n"),
            (read_annotation_table, f"name:keypoints_y:keypoints_x\na.jpg:{YS}:{XS}\n".encode()),
        ]
    ),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 4), st.binary(max_size=4) | st.sampled_from([b'"', b"["]))),
)
def test_a_damaged_table_gives_rows_or_a_message_that_names_it(tmp_path, case, edits):
    reader, data = case
    for place, length, new in edits:
        data = data[: place % (len(data) + 1)] + new + data[place % (len(data) + 1) + length :]
    (tmp_path / "t.csv").write_bytes(data)
    try:
        reader(tmp_path / "t.csv", problems := [])
    except UserError as error:
        problems = [error]
    assert all("t.csv" in str(problem) for problem in problems)


def test_real_tables(samples):
    folder, problems = samples / "pose-formats/tables", []
    table = read_annotation_table(folder / "annotation-saved-by-spreadsheet.csv", problems)
    assert table.points[0, [0, 17]].tolist() == [[90, 28], [101, 26]]
    rows = read_pair_table(folder / "pairs-nested-paths.csv", problems)
    assert (rows[0].target, problems) == ("WOMEN/Blouses_Shirts/id_00003372/03_2_side.jpg", [])
