"""One table in many forms gives the same numbers, and no input ends in a foreign error."""

import gzip
import io
import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.names import tidy
from vkoga2l.tables.reading.blocks import BlockParser
from vkoga2l.tables.table import ReadOptions, iter_table, read_table
from vkoga2l.tables.writing import write_csv

# FUZZ_EXAMPLES=5000 searches for longer.
seeded = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "60")), derandomize=True, database=None, deadline=None
)
finite = st.floats(allow_nan=False, allow_infinity=False)
PIECES = [
    *',,,;;\t| \n\n\n\r""#\'.-%\0é',
    "1",
    "2.5",
    "1,5",
    "y",
    "a",
    "NA",
    "1e999",
    "01/02/03",
    "sep=",
    "m",
    *("\nzone t=", "variables=", "\n@attribute a ", "\n@data\n", "\nStep: R=1K\n", "\n1 2\n", '("', ")", "{"),
    *("\t(1.0dB,2.0°)", "\n***\n", "\n,,,1"),
]
soup = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)


@st.composite
def spelled_tables(draw):
    rows = draw(st.lists(st.tuples(finite, st.integers(-(10**7), 10**7), finite), min_size=2, max_size=6))
    rows.append((0.5, 1, 0.25))
    delimiter = draw(st.sampled_from([",", ";", "\t", "|", "   "]))
    marks = str.maketrans(".,", draw(st.sampled_from([".,", ",."])))
    spell = draw(st.sampled_from([repr, lambda value: f"{value:.17E}".replace("E", "D")]))
    grouping = draw(st.sampled_from(["", ","]))
    quote_all, pad = draw(st.booleans()), draw(st.sampled_from(["", " "]))
    end = draw(st.sampled_from(["", delimiter])) + draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))

    cells = [["Größe", "n", "y"], *draw(st.sampled_from([[], [["m", "[-]", "N"]]]))]
    cells += [
        [text.translate(marks) for text in (spell(a), format(n, grouping), spell(y))] for a, n, y in rows
    ]
    lines = [
        delimiter.join(pad + (f'"{cell}"' if quote_all or delimiter in cell else cell) + pad for cell in row)
        for row in cells
    ]
    above = draw(st.sampled_from(["", "Results\n\n", "# made by a solver, version 2\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    content = (above + end.join(lines) + end).encode(encoding)
    return gzip.compress(content) if draw(st.booleans()) else content, rows


@seeded
@given(spelled_tables())
def test_any_spelling_gives_the_same_numbers(load, table):
    content, rows = table
    data = load(content)
    assert data.schema.feature_names == ["Größe", "n"]
    assert np.hstack([data.x, data.y]).tolist() == [list(row) for row in rows]


@seeded
@given(
    sections=st.lists(st.lists(st.tuples(finite, finite), min_size=1, max_size=3), min_size=2, max_size=4),
    form=st.sampled_from(
        [
            ("a\ty", "Step Information: R={}K  (Run: 1/9)", "\t", ""),
            ('variables="a""y"', 'zone t="{}000"\n i=3, f=point', " ", ""),
            ('(title "t")\n(labels "a" "y")\n', '((xy/key/label "{}000")', "\t", ")\n\n"),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
)
def test_separator_lines_label_their_rows(save, sections, form, encoding):
    text, separator, gap, end = form[0] + "\n", *form[1:]
    for number, rows in enumerate(sections, 1):
        text += separator.format(number) + "\n" + "".join(f"{a:.17e}{gap}{y:.17e}\n" for a, y in rows) + end
    table = read_table(save(text.encode(encoding)), ReadOptions())
    assert table.names[:2] == ("a", "y")
    expected = [[*row, 1000 * number] for number, rows in enumerate(sections, 1) for row in rows]
    assert np.column_stack([table.numbers(column) for column in range(3)]).tolist() == expected


@seeded
@given(
    names=st.lists(soup.map(tidy).filter(bool), min_size=1, max_size=3, unique=True),
    values=st.lists(finite | st.just(np.nan), min_size=1, max_size=5),
)
def test_we_read_back_what_we_write(save, names, values):
    write_csv([dict.fromkeys(names, np.array(values))], path := save(""))
    table = read_table(path, ReadOptions())
    assert table.names == tuple(names)
    np.testing.assert_array_equal(table.numbers(len(names) - 1), values)


@seeded
@given(soup, st.sampled_from(", "))
def test_the_quick_and_the_careful_splitting_agree(text, delimiter):
    block = (delimiter.join("pq") + "\n" + text.replace("\r", "") + "\n").encode()
    parser = BlockParser("t", delimiter, width=2, cells_a_line=2, plain={})
    if parser._regular_frame(block) is not None:
        results = []
        for (columns, rows), used, rest in (parser.parse(block, 1), parser._line_by_line(block, 1)):
            results.append(
                ([[tidy(cell or "") for cell in cells] for cells in columns], list(rows), used, rest)
            )
        assert results[0] == results[1]


def assert_result_or_refusal(load, path, **settings):
    with suppress(InputError):
        for table in iter_table(path, ReadOptions()):
            assert all(len(cells) == len(table) for cells in table.take(range(len(table))).values())
    with suppress(InputError):
        data = load(path, **settings)
        assert data.x.shape == (len(data.y), data.schema.width)
        assert np.isfinite(data.x).all() and np.isfinite(data.y).all()
        assert Schema.from_dict(data.schema.to_dict()) == data.schema


@seeded
@given(
    content=soup
    | soup.map("a y\nzone t=1\n1 2\n3 4\n".__add__)
    | soup.map("a,b,y\n1,p,2\n3,p,4\n".__add__)
    | st.binary(max_size=40),
    missing=st.sampled_from(["skip", "impute"]),
    header=st.sampled_from([None, None, True, False, 2]),
)
def test_any_text_ends_in_a_result_or_a_refusal(load, save, content, missing, header):
    assert_result_or_refusal(load, save(content), target=1, missing=missing, header=header)


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "npz", "npy", "mat"])
def test_damaged_files_end_in_a_result_or_a_refusal(load, save, kind):
    frame, file = pd.DataFrame({"a": [1.0, 2.0], "b": ["p", "p"], "y": [3, 4]}), io.BytesIO()
    writers = {
        "parquet": frame.to_parquet,
        "xlsx": frame.to_excel,
        "npz": lambda file: np.savez(file, X=np.eye(2), y=np.ones(2)),
        "mat": lambda file: savemat(file, {"X": np.eye(2), "y": np.ones(2)}, do_compression=True),
        "npy": lambda file: np.save(file, np.eye(2)),
    }
    writers[kind](file)
    whole = file.getvalue()
    random = np.random.default_rng(0)
    for position in random.integers(len(whole), size=seeded.max_examples // 4):
        changed = whole[:position] + random.bytes(1) + whole[position + 1 :]
        for content in (whole[:position], changed):
            assert_result_or_refusal(load, save(content), target=1)


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["a", "number", "category", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("name"), inner),
    max_leaves=3,
)


@seeded
@given(
    key=st.sampled_from(["name", "kind", "levels", "fill", "inputs", "targets", "named"]), value=json_values
)
def test_any_stored_schema_ends_in_a_result_or_a_refusal(key, value):
    column = {"name": "a", "kind": "category", "levels": ["a"]}
    stored = {"inputs": [column], "targets": ["y"], "named": True}
    (stored if key in stored else column)[key] = value
    with suppress(InputError):
        schema = Schema.from_dict(stored)
        assert encode(schema, [["a"]]).values.shape == (1, schema.width)
