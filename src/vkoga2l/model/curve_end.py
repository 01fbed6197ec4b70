"""Where the curves of a table end, as a function of the inputs that are constant along each."""

from dataclasses import dataclass

from torch import Tensor

from vkoga2l.model.predictive import Predictive
from vkoga2l.model.success import SuccessModel

# A chance underflows below this margin, and decisions divide by chances.
_LEAST_MARGIN = -30.0


@dataclass(frozen=True, kw_only=True)
class CurveEnd(SuccessModel):
    """A run has a result at a row only if its curve reaches that far.

    The `latent` process predicts the encoded input `along` at a curve's last row, times `side`. The curve
    itself ends somewhere within the next `step`.
    """

    along: int
    side: int  # 1 for the upper end, and −1 for the lower one.
    step: float  # The usual distance between two rows of a curve.
    rate: float = 1.0

    def margin(self, x: Tensor) -> Tensor:
        """(rows,): by how many deviations the curve reaches beyond each encoded row."""
        variance = Predictive(self.latent).std(x)[:, 0].square() + (self.step / 2) ** 2
        return (self._room(x) + self.step / 2) / variance.sqrt()

    def chance_at(self, margins: Tensor) -> Tensor:
        return super().chance_at(margins.clamp(min=_LEAST_MARGIN))

    def is_passed(self, x: Tensor) -> Tensor:
        """(rows,): whether an encoded row lies more than a step beyond the predicted last row."""
        return self._room(x) < -self.step

    def _room(self, x: Tensor) -> Tensor:
        return self.latent.mean(x)[:, 0] - self.side * x[:, self.along]
