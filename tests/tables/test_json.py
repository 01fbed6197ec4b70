"""JSON and JSON Lines, as optimizers and pandas write them."""

import gzip
import json

import pandas as pd
import pytest
from table_fixtures import cells

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.table import ReadOptions, read_table

FRAME = pd.DataFrame({"a": [1, 1.234, 3], "wall": ["p", "é", "p"], "y": [4, 5, 6]})
LINES = FRAME.to_json(orient="records", lines=True)


@pytest.mark.parametrize(
    "content",
    [
        *(FRAME.to_json(orient=form) for form in ("records", "columns", "index", "split")),
        FRAME.to_json(orient="table", index=False, indent=2),
        json.dumps(FRAME.to_dict("list")),
        LINES.encode("utf-16"),
        f"```json\n// first try\n{LINES}```\n",
        gzip.compress(LINES.encode()),
        '{"solver": "v2"}\n' + FRAME.to_csv(index=False),
    ],
    ids=range(10),
)
def test_every_form_gives_the_same_table(save, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 50)
    assert cells(save(content)) == FRAME.to_dict("list")


def test_nested_keys_lists_and_failed_runs(save):
    text = (
        '{"p": {"gain": 1}, "x": [2, 3], "y": [0.5]}\n\n{"p": {"gain": 4.5}, "x": [5, 6], "y": NaN, "n": 7}'
    )
    expected = {"p.gain": [1, 4.5], "x1": [2, 5], "x2": [3, 6], "y": [0.5, None], "n": [None, 7]}
    assert cells(save(text)) == expected


def test_names_that_meet_are_told_apart(save):
    assert cells(save('[{"x": [1, 2], "x1": 3}]')) == {"x1": [1], "x2": [2], "x1 (2)": [3]}


def test_what_stands_beside_the_records_is_named(save):
    table = read_table(save('{"seed": 1, "runs": [{"a": 1}, {"a": 2}], "best": {"a": 2}}'), ReadOptions())
    assert table.numbers(0).tolist() == [1, 2] and "Ignored 'best', 'seed'" in table.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1, "y": 2}\n{"a": 2, "y":\n', "line 2: not valid JSON"),
        ('{"a": 1, "y": 2}\n\n{"a": 2, "y": "failed"}\n', "row 3, column 'y': 'failed'"),
        ('[{"a": 1}, 2]', "not a list of records"),
    ],
)
def test_refusals_name_the_place(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
