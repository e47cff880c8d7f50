import csv
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_eegfmri.common.errors import AppError, BadDataError, MissingInputError
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.tables import parse_number, read_json, read_table
from bids_eegfmri.dataset.writing import write_table
from tests.dataset.build import put

quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)
cells = st.text("abé µ1.,;|\"'<>-", min_size=1, max_size=8).map(str.strip).filter(bool)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.tsv"


@quick
@given(
    rows=st.lists(st.tuples(cells, cells, cells), max_size=5),
    separator=st.sampled_from("\t,;|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\r\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_any_dialect_gives_the_same_rows(path, rows, separator, encoding, line_end, quoting, case):
    names = ["onset", "duration", "trial_type"]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([map(case, names), *rows])
    put(path, text.getvalue().encode(encoding))
    assert read_table(path) == [dict(zip(names, row, strict=True)) for row in rows]


@quick
@given(st.binary(max_size=60) | st.text('ab\t\n", ;', max_size=40).map(str.encode))
def test_any_bytes_give_whole_rows_or_a_message(path, content):
    try:
        rows = read_table(put(path, content))
    except AppError as error:
        assert str(path) in str(error)
    else:
        assert len({tuple(row) for row in rows}) <= 1


@quick
@given(st.lists(st.text(max_size=12), min_size=1, max_size=5))
def test_any_text_stays_one_cell(path, labels):
    write_table(path, {"label": labels, "index": range(len(labels))}, {})
    assert [row["index"] for row in read_table(path)] == list(map(str, range(len(labels))))
    with path.open(encoding="utf-8", newline="") as stream:
        rows = list(csv.reader(stream, delimiter="\t"))
    assert [len(row) for row in rows] == [2] * (len(labels) + 1)
    assert not any(row[0].startswith("=") and len(row[0]) > 1 for row in rows)


@quick
@given(st.floats(-1e200, 1e200))
def test_numbers_are_read_with_either_decimal_mark(value):
    assert parse_number(repr(value)) == parse_number(repr(value).replace(".", ",")) == value


@pytest.mark.parametrize("text", ["n/a", "", "nan", "inf", "1e999", "1,234.5", "1_0", True, None])
def test_other_text_is_no_number(text):
    assert parse_number(text) is None


@pytest.mark.parametrize(
    "text",
    [
        "name   type\n'Fp1'   EEG\n'ECG’   ECG\n",
        "sep=;\nname;type;\nFp1;EEG;\n;;\nECG;ECG;\n",
        "Channels of the cap\n\n Name \t Type\nFp1 \t EEG\nECG\tECG\t\t\n\x1a",
    ],
)
def test_untidy_tables(path, text):
    expected = [{"name": "Fp1", "type": "EEG"}, {"name": "ECG", "type": "ECG"}]
    assert read_table(put(path, text), required=("name", "type")) == expected


def test_spreadsheet_spellings_and_mixed_encodings(path):
    put(path, "Trial Type\tn\npointe\xa0é\t1\n".encode() + "ondé – 2\t2\n".encode("cp1252"))
    assert [row["trial_type"] for row in read_table(path)] == ["pointe é", "ondé – 2"]


def test_a_stray_quote_swallows_no_row(path):
    rows = read_table(put(path, 'onset\tnote\n1\t"\n2\tspike\n3\t"\n4\t"two\nlines"\n5\n'))
    assert [row["note"] for row in rows] == ['"', "spike", '"', "two\nlines", "n/a"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset,duration\n1,5,2\n", "Line 2 has 3 values"),
        ("onset\tOnset\n1\t2\n", "occurs twice"),
        ("1\t2\n3\t4\n", "header lacks"),
        (gzip.compress(b"onset\n1\n" * 50)[:-9], "truncated"),
    ],
)
def test_ambiguous_tables_are_refused(path, content, cause):
    with pytest.raises(BadDataError, match=cause):
        read_table(put(path, content), required=("onset",))


def test_limits_hold_for_compressed_text(path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(BadDataError, match="limit"):
        read_table(put(path, gzip.compress(b"a\n" * 10_000)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_json_encodings(path, encoding):
    assert read_json(put(path, '{"Units": "µV"}\r\n'.encode(encoding))) == {"Units": "µV"}


@pytest.mark.parametrize(
    ("text", "cause"), [('{\n"a": 1,\n}', "line [23]"), ("[]", "object"), ("[" * 10**5, "Invalid")]
)
def test_invalid_json(path, text, cause):
    with pytest.raises(BadDataError, match=cause):
        read_json(put(path, text))


def test_files_that_have_not_been_fetched(tmp_path):
    (tmp_path / "link").symlink_to(".git/annex/objects/aa/bb/MD5E-s1--0.json")
    put(tmp_path / "pointer", "/annex/objects/MD5E-s1--0.json\n")
    for name in ("link", "pointer"):
        with pytest.raises(MissingInputError, match="datalad get"):
            read_json(tmp_path / name)
