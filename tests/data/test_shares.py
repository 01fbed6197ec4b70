import numpy as np
import polars as pl
import pytest
from helpers import metrics_in, run, train_command, wave

from vkoga2l import load
from vkoga2l.data.dataset import AS_GIVEN, load_table
from vkoga2l.data.shares import load_share
from vkoga2l.data.source import TableSource
from vkoga2l.tables.parquet_runs import ParquetFiles


@pytest.mark.parametrize(("start", "stop"), [(0, 7), (3, 25), (10, 20), (29, 30)])
def test_a_run_of_rows_crosses_groups_and_files(tmp_path, start, stop):
    for part in range(3):
        pl.DataFrame({"n": range(10 * part, 10 * part + 10)}).write_parquet(
            tmp_path / f"{part}.parquet", row_group_size=4
        )
    assert ParquetFiles.at([tmp_path]).rows(start, stop)["n"].to_list() == list(range(start, stop))


def test_a_share_has_the_columns_and_row_numbers_of_the_whole(tmp_path, defaults):
    for mach in range(3):
        (tmp_path / f"mach={mach}").mkdir()
        pl.DataFrame({"t": range(4), "y": range(mach, mach + 4)}).write_parquet(
            tmp_path / f"mach={mach}/0.parquet"
        )
    settings = {"path": tmp_path, "target": "y", "inputs": ["t", "mach", "file"], "test_fraction": 0}
    source, files = TableSource.from_mapping(defaults | settings), ParquetFiles.at([tmp_path])
    whole = load_table(source, 0)
    assert load_share(source, files, 0, None, AS_GIVEN, 0, 1, lambda sent: [sent]).schema == whole.schema
    second = load_share(source, files, 0, whole.schema, AS_GIVEN, 1, 2, lambda sent: [sent])
    assert (second.x.tolist(), second.row_numbers.tolist()) == (whole.x[6:].tolist(), [3, 4, 1, 2, 3, 4])


@pytest.mark.slow
def test_ranks_agree_though_each_reads_only_its_share(tmp_path):
    """The rows are sorted, and only the last rank sees the rare category."""
    x, y = wave(200_000)
    table = pl.DataFrame(x, schema=["a", "b", "c"]).with_columns(y=y).sort("a")
    table = table.with_columns(kind=pl.Series(["plain"] * 199_997 + ["rare"] * 3))
    (tmp_path / "parts").mkdir()
    for number, part in enumerate(table.iter_slices(70_000)):
        part.write_parquet(tmp_path / f"parts/{number}.parquet")
    data = ["data=table", f"data.path={tmp_path}/parts", "data.target=y", "effort=low", "logger=none"]
    done = run(train_command(*data, "trainer=ddp_cpu", f"hydra.run.dir={tmp_path}"))
    assert done.returncode == 0 and "Each of 2 ranks read its share" in done.stderr, done.stderr
    metrics, model = metrics_in(tmp_path), load(tmp_path)
    assert (metrics["rows/train"], metrics["rows/test"]) == (160_000, 40_000) and metrics["test/nmse"] < 1e-3
    assert np.isfinite(model.predict(table.tail(1))).all()
    assert model.outside_range(table).mean() < 1e-4
