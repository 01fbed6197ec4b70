"""What a notice tells the user to do: a setting of the command, or an argument of the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

from vkoga2l.data.columns import find_columns
from vkoga2l.data.schema import Markers
from vkoga2l.data.source import TableSource
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import match_names
from vkoga2l.wording import listed, number_text, override


@dataclass(frozen=True)
class CommandAdvice:
    """Each setting can be pasted into the command, and keeps what the user had put in it."""

    table: Table
    source: TableSource

    def drop(self, names: Sequence[str]) -> str:
        dropped = [self.table.names[c] for c in find_columns(self.table, self.source.drop, "drop")]
        setting = override("data.drop", [self._key(name) for name in [*dropped, *names]])
        return f"set {setting} or list the real inputs in data.inputs"

    def group(self, name: str) -> str:
        return f"set {override('data.group', self._key(name))}"

    def mark_missing(self, values: Sequence[float]) -> str:
        return f"set {override('data.missing_values', [*self.source.missing_values, *values])}"

    def _key(self, name: str) -> str:
        """The name, or the column's number where a command line could not carry the name."""
        # OmegaConf reads ??? as "no value", and the command splits lists without regard to escaped quotes.
        if name.isprintable() and name != "???" and '"' not in name:
            return name
        number = str(self.table.names.index(name) + 1)
        # A column of that name would go before the number.
        while match_names([number], self.table.names) != [None]:
            number = f"0{number}"
        return number


@dataclass(frozen=True)
class EstimatorAdvice:
    """The same advice in the arguments of TwoLayerRegressor."""

    markers: Markers

    def drop(self, names: Sequence[str]) -> str:
        return f"leave {listed(names)} out of X"

    def group(self, name: str) -> str:
        return f"pass {listed([name])} to fit as groups, and not in X,"

    def mark_missing(self, values: Sequence[float]) -> str:
        markers = [*self.markers, *values]
        items = ", ".join(repr(item) if isinstance(item, str) else number_text(item) for item in markers)
        return f'set data.missing_values=[{items}] by passing options={{"data.missing_values": [{items}]}}'


Advice = CommandAdvice | EstimatorAdvice
