"""Formulas, aims, and limits on the inputs."""

import numpy as np
import pytest
from scipy import stats

from vkoga2l import InputError
from vkoga2l.data.schema import Column, Schema
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.formulas import parse_formula
from vkoga2l.problem.ranges import parse_range, schema_of
from vkoga2l.problem.space_filling import space_filling

INPUTS = (Column("a", "number"), Column("wall [mm]", "number"), Column("metal", "category", ("x", "y")))
SCHEMA = Schema(INPUTS, ("yield", "a/b", "Δp"))
VALUES = np.array([2.0, 3.0, 0.0, 5.0, 7.0, 11.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2 + yield/2e0*4", 6),
        ("2**a**-1 − Δp", 2**0.5 - 11),
        ("`wall [mm]` * 'a/b' + \"yield\"", 26),
        ("max(a, yield, 1) * sqrt(abs(-4)) + cos(pi) + log10(100) + hypot(3, 4)", 16),
        ("9^9^9^9", np.inf),
    ],
)
def test_a_formula_has_the_value_of_its_arithmetic(text, expected):
    assert parse_formula(text, SCHEMA)(VALUES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("a + * 2", "character 5"),
        ("a + b", "character 5, 'b': there is no target or input"),
        ("a.real", "character 2"),
        ("a[0]", "character 2"),
        ("open('x')", "character 1, 'open': the functions are"),
        ("a if a else a", "character 3"),
        ("sqrt(a, a)", "one argument"),
        ("max(*a)", "character 1"),
        ("sqrt(**a)", "character 1"),
        ("(a, a)", "character 1"),
        ("2(a)", "character 1"),
        ("(a + 1", "character 1, '\\(': it is never closed"),
        ("a) + (1", "character 2"),
        ("a +", "ends too early"),
        ("", "ends too early"),
        ("a < 1", "character 3"),
        ("1e999 * a", "not finite"),
        ("2 * metal", "a category is no number"),
        ("-" * 400 + "a", "too long"),
        ("(" * 140 + "a" + ")" * 140 + " " * 2000, "too long"),
    ],
)
def test_anything_else_is_refused_at_its_place(text, place):
    with pytest.raises(InputError, match=place):
        parse_formula(text, SCHEMA)


def test_no_text_ends_in_another_error():
    generator, pieces = (
        np.random.default_rng(0),
        [*"a+-*/^(),<=> .1'`", "**", "<=", "==", "max", "yield", "\n"],
    )
    read = 0
    for _ in range(3000):
        text = "".join(generator.choice(pieces, generator.integers(1, 8)))
        for given in ({"minimize": text}, {"subject_to": text}):
            try:
                read += Aims.parse(SCHEMA, **given).costs(VALUES[None]).ndim == 2
            except InputError as error:
                assert "\n" not in str(error)
    assert read > 20


def test_the_name_of_a_target_is_never_a_formula():
    aims = Aims.parse(SCHEMA, "a/b", subject_to=["1<=a/b<=8", "a<=`wall [mm]`<=yield"])
    assert aims.costs(VALUES[None]) == 7 and (len(aims.target_limits), len(aims.input_limits)) == (3, 1)


def designed(limits, count=200, **ranges):
    ranges = [parse_range(name, text) for name, text in ranges.items()]
    return space_filling(
        ranges, count, 0, limits=Aims.parse(schema_of(ranges), subject_to=limits).input_limits
    ).T


def test_a_design_fills_what_an_inequality_leaves_evenly():
    a, b = designed("b<=a", a="0:1", b="0:1")
    assert (b <= a).all() and stats.kstest(a**2, "uniform").statistic < 0.06


def test_equalities_hold_to_rounding():
    a, b, c = designed(["a+b+c==1"], a="0:1", b="0:1", c="0:1")
    assert abs(a + b + c - 1).max() < 1e-12 and a.max() > 0.8 and abs(a.mean() - 1 / 3) < 0.03
    n, area, width = designed(
        ["n*width^2==area", "width>=0.5"], 30, n="1:4:int", area="1:100:log", width="0:9"
    )
    assert set(n) == {1, 2, 3, 4} and abs(n * width**2 / area - 1).max() < 1e-10 and width.min() >= 0.5


def test_a_tiny_region_is_found_and_an_empty_one_refused():
    a, b = designed("a+b>=1.9999", 5, a="0:1", b="0:1")
    assert len(a) == 5 and (a + b >= 1.9999).all()
    with pytest.raises(InputError, match=r"no inputs within the ranges that meet 'a\+b>=3'"):
        designed("a+b>=3", a="0:1", b="0:1")
