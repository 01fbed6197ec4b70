"""What the text in a cell is read as."""

from datetime import date

import numpy as np
import pytest

from vkoga2l.errors import InputError

JANUARY_31 = (date(2024, 1, 31) - date(1970, 1, 1)).days


def column(cells, delimiter=";"):
    return f"a{delimiter}y\n" + "".join(f"{cell}{delimiter}{row}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,000", "12,34,567"], [1234.5, 1000, 1234567]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1\u202f234,5", "1\xa0000", "1 000"], [1234.5, 1000, 1000]),
        (["1'234.5", "1’000"], [1234.5, 1000]),
        (["1.234", "0.234"], [1.234, 0.234]),
        (["1,234", "0,234"], [1.234, 0.234]),
        (["1.0D+03", "0.1234-105", "-2d-1"], [1000, 0.1234e-105, -0.2]),
        (["1.1%", "50 %", "1e1%"], [0.011, 0.5, 0.1]),
        (["$1,200.50", "-$3", "4 €"], [1200.5, -3, 4]),
        (["−1.5", "１２", " +3 "], [-1.5, 12, 3]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_numbers(load, cells, values):
    assert load(column(cells)).x[:, 0].tolist() == values


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_an_ambiguous_mark_needs_an_option_or_evidence(load, cell, point, comma):
    text = column([cell, "7"])
    with pytest.raises(InputError, match=r"row 2.*data.decimal=comma \(or --decimal comma\)"):
        load(text)
    assert load(text, decimal="point").x[0, 0] == point
    assert load(text, decimal="comma").x[0, 0] == comma
    assert load(text.replace(";0", ";0.5")).x[0, 0] == point
    assert load(text.replace(";0", ";0,5")).x[0, 0] == comma


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_three_decimals_are_ordinary_without_semicolons(load, delimiter):
    assert load(column(["1.234", "5.678"], delimiter)).x[:, 0].tolist() == [1.234, 5.678]


@pytest.mark.parametrize("stray", ["oops", "1,5", "1.2.3", "10²", "12 34", "<0.1", "2024-01-31"])
def test_a_stray_cell_among_numbers_is_refused(load, stray):
    with pytest.raises(InputError, match=f"row 4, column 'a': '{stray}' is not a number"):
        load(column(["0.5", "1.5", stray, "2.5"]))


def test_numbers_with_units_are_not_taken_for_identifiers(load):
    with pytest.raises(InputError, match="numbers with a unit, such as '1 kg'"):
        load(column(["1 kg", "2 kg", "3.5 kg"]))


@pytest.mark.parametrize(
    "gap", ["", "NA", "NaN", "#N/A", "?", "n/a", "-", "#DIV/0!", "null", "inf", "-Infinity"]
)
def test_rows_with_gaps_are_skipped(load, gap):
    data = load(column(["0.5", gap, "2.5"]))
    assert data.x[:, 0].tolist() == [0.5, 2.5]
    assert "Skipped 1 of 3 training rows, starting at row 3" in data.notices[-1]


@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        *[
            (cell, 0)
            for cell in ["2024-01-31", "2024/1/31", "31.01.2024", "31.01.24", "31/01/2024", "1/31/24"]
        ],
        *[(cell, 0) for cell in ["31 Jan 2024", "31-JAN-24", "January 31st, 2024", "31. Januar 2024"]],
        ("2024年1月31日", 0),
        ("2024-01-31T06:00:00Z", 6),
        ("2024-01-31T06:00:00", 6),
        ("2024-01-31 06:00:00.000", 6),
        ("2024-01-31 06:00:00.000+03:00", 3),
        ("Wed, 31 Jan 2024 01:30:00 -0430", 6),
        ("1/31/2024 6:00 PM", 18),
        ("1/31/2024 12:00 AM", 0),
        ("20240131T120000", 12),
        ("2024-02", 24),
    ],
)
def test_dates(load, cell, hours):
    data = load(column([cell, cell]))
    assert data.schema.inputs[0].kind == "date"
    assert data.x[0, 0] == JANUARY_31 + hours / 24


def test_ambiguous_dates_need_an_option_or_evidence(load):
    text = column(["01/02/2024", "03/02/2024"])
    with pytest.raises(InputError, match=r"'01/02/2024' is ambiguous.*--date-order dmy"):
        load(text)
    assert np.diff(load(text, date_order="dmy").x[:, 0]) == [2]
    assert np.diff(load(text, date_order="mdy").x[:, 0]) == [60]
    assert np.diff(load(text + "13/02/2024;2\n").x[:, 0]).tolist() == [2, 10]
    with pytest.raises(InputError, match="ambiguous"):
        load(column(["24-01-31", "24-01-30"]))
    assert load(column(["24-01-31", "24-01-30"]), date_order="ymd").x[0, 0] == JANUARY_31


@pytest.mark.parametrize("stray", ["2024-02-30", "soon", "45322"])
def test_a_stray_cell_among_dates_is_refused(load, stray):
    with pytest.raises(InputError, match=f"row 4, column 'a': '{stray}' is not a date"):
        load(column(["2024-01-30", "2024-01-31", stray]))


def test_spellings_of_a_category_are_one_level(load):
    data = load(column(["Café", " cafe\u0301 ", "CAFÉ", "None", "none", "Na", "NA"]))
    assert data.schema.inputs[0].levels == ("Café", "Na", "None")
    assert data.x.argmax(axis=1).tolist() == [0, 0, 0, 2, 2, 1]


def test_levels_that_look_alike_are_pointed_out(load):
    assert "'flat', 'flat.' in 'a'" in load(column(["flat", "flat", "flat."])).notices[-1]
