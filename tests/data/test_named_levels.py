"""Categories with a level that is spelled like a missing value."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from vkoga2l import Study
from vkoga2l.data.encoding import parse_inputs
from vkoga2l.data.schema import Column, Schema
from vkoga2l.tables.parsing.categories import MISSING
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.tables.table import ReadOptions, read_table

WORDS = ["NA", "N/A", "null", "nan", "?"]


def codes(levels, table):
    return parse_inputs(Schema((Column("k", "category", levels),), ("y",)), as_table(table), [0])[0].tolist()


@pytest.mark.parametrize("word", WORDS)
def test_the_word_is_the_level_and_other_gaps_stay_missing(save, word):
    column = {"k": [word, "foil", None, "#N/A"]}
    file = read_table(save(f"k,x\n{word},1\nfoil,2\n,3\n#N/A,4\n"), ReadOptions())
    for table in (column, pd.DataFrame(column), pl.DataFrame(column), file):
        assert codes((word, "foil"), table) == [0, 1, MISSING, MISSING]
        assert codes(("film", "foil"), table) == [MISSING, 1, MISSING, MISSING]


@pytest.mark.parametrize("word", ["NA", "N/A", "null", "?"])
def test_the_word_is_a_level_among_numbers(save, word):
    table = read_table(save(f"k,x\n10,0.5\n{word},1.5\n20,2.5\n,3.5\n"), ReadOptions())
    assert codes((word, "10", "20"), table) == [1, 0, 2, MISSING]


def test_a_gap_is_not_taken_for_a_level_that_looks_like_it():
    assert codes(("Na", "K"), {"k": ["Na", "NA"]}) == [0, MISSING]
    assert codes(("nan", "foil"), {"k": ["nan", np.nan, "foil"]}) == [0, MISSING, 1]


@pytest.mark.parametrize("word", WORDS)
def test_a_study_takes_back_the_runs_that_it_asked_for(word):
    study = Study({"k": [word, "foil"], "x": (0, 1)}, "y", minimize="y")
    runs = study.ask(4)
    study.tell(runs | {"y": runs["x"]})
    assert word in list(runs["k"]) and list(study.runs["k"]) == list(runs["k"])
