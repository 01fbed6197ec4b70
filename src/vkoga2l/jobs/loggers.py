"""A run's Lightning loggers. All get the same scalars and settings; TensorBoard also gets the figures."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, MLFlowLogger, TensorBoardLogger
from matplotlib.figure import Figure

from vkoga2l.engine.process_state import quiet_lightning
from vkoga2l.errors import InputError
from vkoga2l.jobs import metric_names
from vkoga2l.jobs.hyperparameters import METRIC_COLUMNS
from vkoga2l.jobs.overwriting import was_logged_by_a_run
from vkoga2l.reporting.style import pixels
from vkoga2l.wording import first_line


class Loggers:
    def __init__(self, loggers: list[Logger], notice: Callable[[str], None]) -> None:
        # TensorBoard last: it opens a new file, which is of no use if another logger is refused.
        self._working, self._notice = sorted(loggers, key=_is_board), notice
        self._folders: set[str] = set()

    @contextmanager
    def opened(
        self, folder: Path, resume: bool, settings: dict[str, Any], swept: dict[str, Any] | None = None
    ) -> Iterator[None]:
        old_events = [] if resume else self._event_files(folder)
        status = "failed"
        with quiet_lightning:
            try:
                for logger in self._working:
                    _start(logger, resume, settings, swept or {})
                for path in old_events:
                    path.unlink()
                yield
                status = "success"
            finally:
                # TensorBoard's own finalize would add an empty hparams.yaml.
                self._each(
                    lambda logger: logger.experiment.close() if _is_board(logger) else logger.finalize(status)
                )

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        self._each(
            lambda logger: logger.log_metrics(
                dict(zip(self._names(logger, values), values.values(), strict=True)), step
            )
        )

    def figures(self, figures: Mapping[str, Figure]) -> None:
        for name, figure in figures.items() if any(map(_is_board, self._working)) else ():
            tag, image = f"figures/{name}", pixels(figure)
            self._each(partial(_add_image, tag=tag, image=image))

    def _names(self, logger: Logger, tags: Collection[str]) -> Collection[str]:
        if isinstance(logger, CSVLogger):
            return metric_names.for_csv(tags)
        if not isinstance(logger, MLFlowLogger):
            return tags
        names = metric_names.for_mlflow(tags)
        if logger.save_dir is None:
            return names
        # MLflow's file store makes a path of each tag, so `centers` cannot stand beside `centers/test_mse`.
        self._folders.update(str(folder) for name in names for folder in PurePosixPath(name).parents)
        return [f"{name}/all" if name in self._folders else name for name in names]

    def _each(self, call: Callable[[Any], Any]) -> None:
        for logger in list(self._working):
            try:
                call(logger)
            except Exception as error:  # A tracking server that goes away must not cost the fit.
                self._working.remove(logger)
                self._notice(
                    f"{type(logger).__name__} failed, so the fit goes on without it: {first_line(error)}"
                )
                with suppress(Exception):
                    logger.finalize("failed")

    def _event_files(self, folder: Path) -> list[Path]:
        """Those of earlier runs, and only within the run's folder: one elsewhere may hold other runs."""
        homes = {
            folder,
            *(Path(logger.log_dir) for logger in self._working if isinstance(logger, TensorBoardLogger)),
        }
        inside = {home.resolve() for home in homes if home.resolve().is_relative_to(folder.resolve())}
        return [
            path
            for home in inside
            for path in home.glob("events.out.tfevents.*")
            if was_logged_by_a_run(path)
        ]


def _is_board(logger: Logger) -> bool:
    return isinstance(logger, TensorBoardLogger)


def _add_image(logger: Any, tag: str, image: Any) -> None:
    if _is_board(logger):
        logger.experiment.add_image(tag, image, dataformats="HWC")


def _log_hparams(logger: TensorBoardLogger, settings: dict[str, Any], swept: dict[str, Any]) -> None:
    """Write the columns of the HParams tab, so that it opens on the swept ones."""
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
    from torch.utils.tensorboard.summary import hparams

    # log_hyperparams would make columns of this run's metrics, and any one run's serve for all.
    experiment, start, end = hparams(settings | swept, dict.fromkeys(METRIC_COLUMNS))
    plugin = experiment.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(plugin.content)
    # TensorBoard ignores our order. It sorts by this flag and then by name, and shows the first five.
    for column in content.experiment.hparam_infos:
        column.differs = column.name in swept
    plugin.content = content.SerializeToString()
    for summary in (experiment, start, end):
        logger.experiment.file_writer.add_summary(summary)


def _start(logger: Logger, resume: bool, settings: dict[str, Any], swept: dict[str, Any]) -> None:
    try:
        if isinstance(logger, TensorBoardLogger):
            _log_hparams(logger, settings, swept)
            return
        if isinstance(logger, CSVLogger) and resume and (old := Path(logger.log_dir, "metrics.csv")).exists():
            # The logger would delete it, and the epochs that are done are not logged again.
            old.rename(next(path for n in count(1) if not (path := old.with_stem(f"metrics-{n}")).exists()))
        logger.log_hyperparams(settings)
    except Exception as error:  # Each logger's library has errors of its own.
        raise InputError(f"cannot start {type(logger).__name__}: {first_line(error)}") from error
