"""From selected centers to the final model: of the full budget, or the smallest that meets a target."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.fitting.least_squares import Candidate, LeastSquares, Split
from vkoga2l.fitting.member import Member, branch_of, term_of
from vkoga2l.fitting.refinement.stage import Layout, refine
from vkoga2l.numerics.expansion import Expansion, HeldOut
from vkoga2l.numerics.greedy import Selection
from vkoga2l.numerics.kernels import COINCIDENT, Kernel
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings

# The search for the smallest refined model ends within this share of its size.
_RESOLUTION = 0.05
# The error bars' share of a model file grows with the square of this.
_MOST_ERROR_CENTERS = 500


class ModelBuilder:
    def __init__(
        self,
        geometry: Geometry,
        selection: Selection,
        split: Split,
        settings: Settings,
        runtime: Runtime,
        widths: Tensor | None = None,
    ) -> None:
        """`widths` are those of the first centers, which a saved model has given."""
        self.widths = widths
        self.geometry, self.selection, self.split = geometry, selection, split
        self.settings, self.runtime = settings, runtime
        self.solver = LeastSquares.of(settings)
        self.refines = settings.refines and split.validation.total > 0 and isinstance(geometry.kernel, Kernel)

    def within_budget(self, variance: float, hidden_error: float = 0.0) -> Candidate:
        if (target := self.settings.greedy.target_error) is None:
            return self.build(len(self.selection))
        return self.smallest(target * variance - hidden_error)

    def member(self, model: Candidate, scaling: Scaling) -> Member:
        expansion = model.expansion
        branch = branch_of(model.geometry, expansion.centers, expansion.coefficients, scaling)
        held_out = self.held_out(model)
        if model.widths is not None:
            branch = replace(branch, parts=(replace(branch.leading, inverse_scales=model.widths.cpu()),))
            common = self._in_common_metric(model)
            expansion, held_out = (
                common.expansion,
                held_out._replace(variances=self.held_out(common).variances),
            )
        term = term_of(model.geometry, expansion.centers, expansion.basis.shift, expansion.posterior, branch)
        at_new_designs = self.held_out_designs(model)
        return Member(branch, term, held_out, at_new_designs, model.size, self.selection.stop, model)

    def build(self, size: int, refined: bool = True) -> Candidate:
        """The model on the first `size` centers."""
        monitor = self.runtime.monitor
        # With every row a center, least squares could only change μ, and the likelihood has chosen that.
        settled = size == self.split.total and self.settings.are_few(size)
        if settled or not self.settings.least_squares.enabled:
            return self._interpolant(size)
        layout = self._layout(size)
        # With a center for every other row, moving them has nothing left to gain.
        if refined and self.refines and 2 * size < self.split.total:
            layout = refine(layout, self.split, self.settings, self.runtime)
        with monitor.stage("least_squares", self.split.total) as progress:
            model = self.solver.fit(layout.geometry, layout.centers, self.split, progress, layout.widths)
        assert model.expansion.ridge
        monitor.retried(
            "least_squares", max(model.expansion.basis.retried_with, model.expansion.ridge.retried_with)
        )
        scalars = {"validation_mse": model.error, "regularization": model.expansion.ridge.regularization}
        monitor.scalars({f"least_squares/{name}": value for name, value in scalars.items()}, size)
        return model

    def smallest(self, target: float) -> Candidate:
        """The fewest centers with a validation MSE of at most `target`, or else the full budget."""
        full = self.build(len(self.selection), refined=False)
        meeting = (self._errors_by_size(full) <= target).nonzero()[:, 0] + 1
        # The curve leaves out single rows. Unseen designs may need far more centers, so the tries spread out.
        tried = meeting[[2**power - 1 for power in range(len(meeting).bit_length())]]
        sizes = (self.build(int(size), refined=False) for size in tried)
        best = next((model for model in sizes if model.error <= target), full)
        if self.refines and best.error > target:
            best = min(best, self.build(full.size), key=lambda model: model.error)
        too_few = 0
        while self.refines and best.error <= target and best.size - too_few > max(1, _RESOLUTION * best.size):
            model = self.build((too_few + best.size) // 2)
            if model.error <= target:
                best = model
            else:
                too_few = model.size
        return best

    @torch.no_grad()
    def held_out(self, model: Candidate) -> HeldOut:
        """Errors and model variances of the validation rows, each as if it had not been fitted."""
        rows = model.geometry.embed(self.split.judged(self.settings.validation.max_rows))
        errors, variances = model.expansion.held_out(rows)
        if model.expansion.ridge is None and not self.split.validation.total:
            distance, nearest = Translates.exact(model.expansion.centers).nearest(rows.x)
            # Of rows with the same inputs, only the one with the interpolated target is the center.
            expected = model.expansion.basis.shift * model.expansion.coefficients[nearest]
            is_center = (distance <= COINCIDENT) & (
                (errors - expected).abs().amax(1) <= 1e-4 * rows.y.abs().max()
            )
            center_errors, center_variances = model.expansion.held_out_centers()
            errors[is_center] = center_errors[nearest[is_center]]
            variances[is_center] = center_variances[nearest[is_center]]
        return HeldOut(errors, variances)

    @torch.no_grad()
    def held_out_designs(self, model: Candidate) -> Tensor | None:
        """The errors of the same rows, when each one's whole design is left out."""
        rows = model.geometry.embed(self.split.judged(self.settings.validation.max_rows))
        if rows.groups is None:
            return None
        centers = None
        if model.expansion.ridge is None:
            ids = torch.tensor(self.selection.ids[: model.size], device=rows.x.device)
            known = self.split.fitting.fetch(ids.clamp(min=0)).groups
            assert known is not None
            centers = known[:, 0].masked_fill(ids < 0, -1)
        return model.expansion.held_out_designs(rows, centers)

    @property
    def _validation(self) -> Rows:
        return self.split.parts[-1]

    def _layout(self, size: int) -> Layout:
        centers = self.selection.centers[:size]
        if self.widths is None:
            return Layout(self.geometry, centers)
        widths = torch.cat([self.widths[:size], torch.ones_like(centers[len(self.widths) :])])
        return Layout(self.geometry, centers, widths)

    def _in_common_metric(self, model: Candidate) -> Candidate:
        """The model without its widths, which is a kernel model again and so has a variance."""
        centers = model.expansion.centers[:_MOST_ERROR_CENTERS]
        return self.solver.fit(model.geometry, centers, self.split.for_trials(len(centers)))

    def _interpolant(self, size: int) -> Candidate:
        expansion = Expansion.interpolating(self.selection.first(size))
        self.runtime.monitor.retried("greedy", expansion.basis.retried_with)
        model = Candidate(self.geometry, expansion, 0.0)
        return replace(model, error=float(self.held_out(model)[0].square().mean()))

    def _errors_by_size(self, model: Candidate) -> Tensor:
        rows = model.geometry.embed(self._validation.sample(self.settings.validation.max_rows))
        total = rows.x.new_zeros(model.size)
        for errors in model.expansion.errors_by_size(rows, fitted=True):
            total += errors.square().mean(2).sum(0)
        return rows.world.sum_(total) / rows.total
