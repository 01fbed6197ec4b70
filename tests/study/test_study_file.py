"""A study's file means one thing, or is refused."""

import pytest
from shell_study import study

from vkoga2l import InputError
from vkoga2l.study.study_file import read_study


def read(home, **keys):
    return read_study(study(home, **keys)[1])


@pytest.mark.parametrize(
    ("written", "understood"),
    [
        ("[8, 12]", "any number from 8 to 12"),
        ("[0,5]", "any number from 0 to 5"),
        ("1e3:1e6:log", "any number from 1000 to 1000000, on a logarithmic scale"),
        ("2:6:int", "any whole number from 2 to 6"),
        ("[1, 1.5, 2]", "one of 1, 1.5, 2"),
        ("[2024-01-01, 2024-02-01]", "any date from 2024-01-01 to 2024-02-01"),
        ("0.8", "fixed at 0.8"),
        ('["304", "316"]', "the categories '304', '316'"),
        ('["0012", "2412"]', "the categories '0012', '2412'"),
        ("[0012, 2412, 4412]", "the categories '0012', '2412', '4412'"),
        ("[1_2, 1_4, 2_4]", "the categories '1_2', '1_4', '2_4'"),
        ("['8mm', '12mm']", "the categories '8mm', '12mm'"),
        ("[8mm, 10mm, 12mm]", "the categories '8mm', '10mm', '12mm'"),
        ("[log, linear]", "the categories 'log', 'linear'"),
        ("[pine, 316L]", "the categories 'pine', '316L'"),
        ("6061-T6", "the category '6061-T6'"),
    ],
)
def test_a_range_is_understood(tmp_path, written, understood):
    assert read(tmp_path, inputs=f"\n  a: {written}").ranges[0].in_words == understood


@pytest.mark.parametrize(
    "written",
    [
        *("[0, 2*pi]", "[-pi, pi]", "[8mm, 12mm]", "[5%, 10%]", "[10^3, 10^6]", "[−5, 5]", "[0, inf]"),
        *("[1e3, 1e6, log]", "[2, 6, int]", "[8:12]", "[8-12]", "[8..12]", "8-12 mm", "8 mm to 12 mm"),
        *("[0,5, 2,5]", "0,5, 2,5", "[1,000, 10,000]", "[1,000,10,000]", "[1,500, 2,500]"),
    ],
)
def test_a_range_that_could_mean_two_things_is_refused(tmp_path, written):
    with pytest.raises(InputError, match="of 'a'"):
        _ = read(tmp_path, inputs=f"\n  a: {written}").ranges


@pytest.mark.parametrize("word", [">{results}", "2>err.txt", "<{inputs}", "{input}", "--out={Results}"])
def test_a_word_that_needs_a_shell_or_is_misspelt_is_refused(tmp_path, word):
    with pytest.raises(InputError, match=r"without a shell|are filled in"):
        read(tmp_path, solver=f"sh s.sh {word}").command(tmp_path)


def test_a_list_of_words_may_hold_the_placeholders(tmp_path):
    listed = read(tmp_path, solver="[sh, s.sh, {inputs}, {results}]").command(tmp_path)
    assert listed == read(tmp_path).command(tmp_path)
    assert len(read(tmp_path, solver="sh -c 'cat {inputs} > ${results}'").command(tmp_path)) == 3


def test_times_stay_as_they_are_written_and_a_bare_slurm_counts(tmp_path):
    stated = read(tmp_path, slurm="{slurm_time: 2:00:00, cpus_per_task: 4}").slurm
    assert stated == {"slurm_time": "2:00:00", "cpus_per_task": 4}
    assert read(tmp_path, slurm="").slurm == {} and read(tmp_path).slurm is None


@pytest.mark.parametrize(
    ("options", "message"),
    [("{d: 2024-13-45}", "not a setting"), ("{transform.range: {yy: [0, 1]}}", "'yy'")],
)
def test_bad_options_are_refused_before_any_run(cli, tmp_path, options, message):
    assert message in cli(*study(tmp_path, options=options)).err and not (tmp_path / "out").exists()
