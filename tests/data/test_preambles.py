"""Settings that stand above the table in each of several files."""

import pytest

from vkoga2l.data.inputs import encode
from vkoga2l.tables.table import ReadOptions, read_table

ROWS = [[alpha, number] for number in (2e5, 5e5, 1e6) for alpha in (-1, 0, 1)]


def polar(millions, section="plate"):
    return (
        f"\n   XFOIL   Version 6.99\n\n Calculated polar for: {section}\n\n 1 1 Reynolds number fixed\n\n"
        f" xtrf =   1.000 (top)\n Mach =   0.000     Re =     {millions:.3f} e 6     Ncrit =   9.000\n\n"
        "   alpha    y\n  ------ --------\n"
    ) + "".join(f"  {alpha:6.3f}   {0.02 + alpha / 100 / millions:.5f}\n" for alpha in (-1, 0, 1))


def files(folder, *texts):
    for number, text in enumerate(texts):
        (folder / f"{number}.txt").write_text(text)
    return folder / "*.txt"


def test_a_number_that_differs_between_files_is_an_input(load, tmp_path):
    pattern = files(tmp_path, *map(polar, (0.2, 0.5, 1)))
    data = load(pattern, test_path=tmp_path / "1.txt")
    assert data.schema.feature_names == ["alpha", "Re"] and data.x.tolist() == ROWS
    assert data.x_test.tolist() == ROWS[3:6]
    assert not any("differ, as in" in notice for notice in data.notices)
    assert encode(data.schema, read_table(tmp_path / "2.txt", ReadOptions())).values.tolist() == ROWS[6:]
    assert load(pattern, inputs=["Re", "alpha"]).x[:, ::-1].tolist() == ROWS
    assert load(pattern, drop="Re").schema.feature_names == ["alpha"]


def test_the_files_may_be_concatenated(load):
    data = load("".join(map(polar, (0.2, 0.5, 1))))
    assert data.schema.feature_names == ["alpha", "Re"] and data.x.tolist() == ROWS


def test_comments_give_settings_too_unless_a_joined_table_has_them(load, save, tmp_path):
    pattern = files(tmp_path, "# T=300K\na,y\n1,2\n2,3\n", "# T=350K\na,y\n1,4\n2,5\n")
    assert load(pattern).x.tolist() == [[1, 300], [2, 300], [1, 350], [2, 350]]
    data = load(pattern, join=save("file,T\n0.txt,27\n1.txt,77\n"))
    assert data.x.tolist() == [[1, 27], [2, 27], [1, 77], [2, 77]]


@pytest.mark.parametrize(
    ("first", "second"), [("wall = flat", "wall = ribbed"), ("L = 5mm", "L = 1m"), ("Re: 100", "Re: 200")]
)
def test_any_other_difference_gets_a_notice(load, tmp_path, first, second):
    data = load(files(tmp_path, f"# {first}\na,y\n1,2\n2,3\n", f"# {second}\na,y\n1,4\n2,5\n"))
    assert data.schema.feature_names == ["a"]
    assert any(f"differ, as in '# {first}'" in notice for notice in data.notices)
