"""The choice of the model: the likelihood proposes, and held-out samples judge.

1. The likelihood proposes a model for each kind of metric.
2. It fits each again to blocks as wide as the gaps between the samples. What varies over shorter
   distances, such as errors that neighbours share, then counts as noise.
3. The held-out test goes through these from the plainest on. A model takes the place of the best so far
   only if it wins by more than chance would.
4. The winner is tried as a rougher and as a smoother field; against errors that are shared along whole
   tracks; and with other noise and tension.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common import Tick
from ..._device import Array
from .. import tuned
from ..grid import Grid
from ..options import FitOptions
from .held_out import HeldOutTest, Targets, advantage
from .likelihood import Likelihood
from .metrics import Metric, MetricSearch
from .model import Model, given_frame, mean_step
from .subset import thinning_at
from .tree import Observations, Tree
from .variogram import Spectrum, Variograms


class TooFewPositions(Exception):
    """The samples have so few distinct positions that none can be predicted from the others."""


class _Candidate(NamedTuple):
    """A model, the likelihood that proposed it, and its losses: a row for each channel of each tree."""

    model: Model
    likelihood: Likelihood
    losses: Sequence[Array]

    @property
    def log_losses(self) -> Array:
        """The logarithm of each channel's total."""
        return np.log(np.concatenate([own.sum(axis=1) for own in self.losses]) + 1e-300)

    def gain_over(self, rival: "_Candidate") -> float:
        """Return about the share of a rival's squared error that this one saves, in the mean channel."""
        return float((rival.log_losses - self.log_losses).mean())

    def unless_beaten_by(self, rival: "_Candidate", margin: float) -> "_Candidate":
        """Return the rival if it wins by so many standard errors, and else this one."""
        return rival if advantage(rival.losses, self.losses) > margin else self


class Chooser:
    """Chooses for some observations from a subset. The first have the most samples.

    Attributes
    ----------
    model : Model
        The winner.
    tree : Tree
        Of the first observations, under about the winner's metric.
    density_at_the_samples : float
        The weight in a unit of volume around a typical sample, which in clusters is far above the mean.
    """

    def __init__(
        self,
        grid: Grid,
        options: FitOptions,
        observations: Sequence[Observations],
        last_rank: float,
        tick: Tick,
    ) -> None:
        # With another order, only the strength of the penalty is open, and any field may show the best.
        may_be_stiff = options.stiffness != 0 or options.order != 2

        def likelihood_in(frame: Array) -> Likelihood:
            trees = [Tree(samples, frame) for samples in observations]
            trees = [tree for tree in trees if tree.levels[1].blocks > tree.ndim + 2]
            if not trees:
                raise TooFewPositions
            return Likelihood(trees, 0, may_be_stiff, tick)

        if options.may_choose_metric:
            self._search = MetricSearch(grid, options, likelihood_in)
            metrics, fine = self._search.metrics(), self._search.likelihood
        else:
            frame = given_frame(grid, options)
            fine = likelihood_in(frame)
            metrics = [Metric(*fine.from_scratch(frame), moves=0)]

        self.tree = fine.trees[0]
        self._thinning = thinning_at(last_rank)
        self.density_at_the_samples = metrics[0].model.density * self._thinning
        self._targets = [Targets.like_nodes(tree, last_rank) for tree in fine.trees]
        self._gap = max(float(np.median(self._targets[0].radii)), self.tree.spacing / 4)
        proposals = [[(metric.model, fine)] for metric in metrics]
        is_crowded = self.tree.blocks_of_side(self._gap) < tuned.POOLED_SHARE * self.tree.count
        if is_crowded:
            coarse = fine.from_blocks(self._gap)
            for own, metric in zip(proposals, metrics, strict=True):
                own.append((self._across_gaps(coarse, metric), coarse))

        sharpest = min((model for own in proposals for model, _ in own), key=lambda own: own.width)
        self._tests = self._tests_for(fine.trees, sharpest)
        # A default grid follows the metric. Any other is solved more slowly under one, so a tie will not do.
        least_margin = -0.5 if grid.default_nodes else 0.5
        best = self._reshaped(self._best_metric(metrics, proposals, least_margin))
        if is_crowded:
            best = self._against_shared_errors(best, metrics)
        self._best = self._adjusted(best)
        self.model = self._best.model

    def _tests_for(
        self, trees: Sequence[Tree], sharpest: Model, widening: float = 1
    ) -> list[HeldOutTest]:
        return [
            HeldOutTest(tree, Targets(samples, widening * radii), sharpest, pools_targets=True)
            for tree, (samples, radii) in zip(trees, self._targets, strict=True)
        ]

    def _against_shared_errors(self, best: _Candidate, metrics: list[Metric]) -> _Candidate:
        """Try models from blocks as wide as from one track to the next, with as much hidden.

        A sample's own track predicts its drift too, so only the other tracks can show that to be noise.
        If it is, the test stays this wide.
        """
        side = tuned.TRACK_SPACING * self._gap
        if self.tree.blocks_of_side(side) < tuned.FEWEST_BLOCKS:
            return best
        wide = best.likelihood.from_blocks(side)
        most = wide.cost(best.model) - tuned.SHARED_EVIDENCE
        across = np.array([1 / side])
        models = [
            model
            for model in (
                self._across_gaps(wide, metric) for metric in metrics[:1] + metrics[1:][-1:]
            )
            if wide.cost(model) < most
            and model.noise_over_field(across) > best.model.noise_over_field(across)
        ]
        if not models:
            return best
        usual, self._tests = (
            self._tests,
            self._tests_for(wide.trees, best.model, tuned.TRACK_SPACING),
        )
        held, *rivals = self._tested(wide, best.model, *models)
        winner = rivals[0].unless_beaten_by(rivals[-1], tuned.CLEAR_MARGIN)
        if winner.gain_over(held) > 0:
            # Blocks this wide show the noise only roughly. `_adjusted` restores it if the test asks.
            model = self._reshaped(winner).model
            return self._tested(wide, model.with_nugget(model.nugget / 4))[0]
        self._tests = usual
        return best

    def _across_gaps(self, coarse: Likelihood, metric: Metric) -> Model:
        """Propose a model from coarse blocks, with another metric only if they call for it."""
        plain = Metric(*coarse.from_scratch(metric.model.frame), moves=0)
        if metric.moves:
            turned = Metric(*coarse.maximum(plain.model, metric.moves), metric.moves)
            if turned.evidence_over(plain) > 1:
                return self._search.solvable(turned.model)
        return plain.model

    def _tested(self, likelihood: Likelihood, *models: Model) -> list[_Candidate]:
        losses = zip(*(test.losses(models) for test in self._tests), strict=True)
        return [
            _Candidate(model, likelihood, own) for model, own in zip(models, losses, strict=True)
        ]

    def _best_metric(
        self,
        metrics: list[Metric],
        proposals: list[list[tuple[Model, Likelihood]]],
        least_margin: float,
    ) -> _Candidate:
        winners = []
        for own in proposals:
            fine, *coarse = (self._tested(likelihood, model)[0] for model, likelihood in own)
            winners.append(fine.unless_beaten_by(coarse[0], tuned.MARGIN) if coarse else fine)
        best, its_metric = winners[0], metrics[0]
        for rival, metric in zip(winners[1:], metrics[1:], strict=True):
            margin = _margin(metric.evidence_over(its_metric), least_margin)
            if best.unless_beaten_by(rival, margin) is rival:
                best, its_metric = rival, metric
        return best

    def _reshaped(self, best: _Candidate) -> _Candidate:
        """Try a field that is smoother than any penalty assumes, and one with no stiffness."""
        rounded = self._rounded(best)
        if not best.model.spectrum.third:
            return rounded
        model, evidence = best.likelihood.without_stiffness(best.model)
        (plain,) = self._tested(best.likelihood, model)
        if plain.unless_beaten_by(rounded, _margin(evidence, least=0.5)) is rounded:
            return rounded
        return self._rounded(plain)

    def _rounded(self, best: _Candidate) -> _Candidate:
        """Round the field if that is likelier. It adds no term to the penalty, so the test only vetoes."""
        if best.model.search_bound is None and (model := best.likelihood.rounded(best.model)):
            (smoother,) = self._tested(best.likelihood, model)
            if best.gain_over(smoother) < tuned.GAIN_FOR_LESS_SMOOTHING / 2:
                return smoother
        return best

    def _adjusted(self, best: _Candidate) -> _Candidate:
        """Change the noise and the tension by large steps, for as long as that clearly wins."""
        for _ in range(tuned.MOST_PASSES):
            calmer, closer = self._steps_from(best.model)
            rivals = self._tested(best.likelihood, *calmer, *closer)
            # Local kriging gains less from smoothing than the spline does, so less of it must gain much.
            rivals[len(calmer) :] = [
                own
                for own in rivals[len(calmer) :]
                if own.gain_over(best) > tuned.GAIN_FOR_LESS_SMOOTHING
            ]
            winners = [
                own for own in rivals if best.unless_beaten_by(own, tuned.CLEAR_MARGIN) is own
            ]
            if not winners:
                break
            best = min(winners, key=best.gain_over)
        return best

    def _steps_from(self, model: Model) -> tuple[list[Model], list[Model]]:
        """Return models that are calmer than this one, and models that keep closer to the samples."""
        membrane, plate, third, _ = model.spectrum
        membrane = max(5 * membrane, plate / (16 * max(model.width, self._gap)) ** 2)
        tauter = model.spectrum._replace(
            membrane=membrane, plate=max(plate, tuned.LEAST_PLATE * math.sqrt(membrane * third))
        )
        # Whatever the likelihood makes of the samples, a taut sheet that nearly passes through them is tried.
        sheet = Spectrum((4 * self._gap) ** -2, 1, 0)
        roughness = Variograms([sheet], self.tree.ndim, self.tree.extent).roughness(2 * self._gap)[
            0
        ]
        through = model.with_nugget(0.1 * roughness * self._tests[0].light_weight)
        calmer = [
            model.with_nugget(4 * model.nugget),
            model.with_nugget(50 * model.nugget),
            model._replace(spectrum=tauter),
        ]
        closer = [model.with_nugget(model.nugget / 50)] * (model.search_bound != "lower")
        return calmer, [*closer, through._replace(spectrum=sheet)]

    def model_on(self, grid: Grid) -> Model:
        """Return the winner, with what is too fine for a grid counted as noise.

        Samples that crowd into one cell share that error, and beside empty cells the slopes between them
        carry it far. The test cannot see so fine a detail, but it limits what guarding against it may cost.
        """
        step, model = mean_step(grid), self.model
        # Where light samples decide the map, noise at weight 1 would be far more for them.
        too_fine = model.too_fine_for(grid) * min(self._tests[0].light_weight, 1)
        in_a_cell = self.tree.levels[1].blocks / self.tree.blocks_of_side(step)
        pairs = in_a_cell * (in_a_cell - 1) / 2
        crowding = tuned.CROWDING[grid.ndim] * pairs * np.mean(self._targets[0].radii > step / 2)
        nuggets = model.nugget + too_fine * (1 + crowding) ** np.linspace(0, 1, 4)
        if nuggets[-1] > 2 * nuggets[0]:
            tested = self._tested(self._best.likelihood, *map(model.with_nugget, nuggets))
            rises = np.maximum.accumulate([tested[0].gain_over(own) for own in tested])
            nuggets = np.exp([np.interp(tuned.CROWDING_COST, rises, np.log(nuggets))])
        # The fit serves the whole area, and not the places that have most of the samples.
        spacing, density = max(model.spacing, 2 * self._gap), self._tests[0].typical_density()
        # Blocks that reach beyond the windows of a subset lack most of their samples.
        in_all = self.tree.count * self.tree.mean_weight
        density = max(density, min(density, in_all) * self._thinning)
        return model._replace(nugget=float(nuggets[-1]), spacing=spacing, density=density)

    def unsuited_channel(self) -> float:
        """Return the factor by which some channel's error clearly falls with a smoothing of its own, or 1."""
        best = self._best
        if len(best.log_losses) == 1:
            return 1.0
        others = [
            best.model.with_nugget(best.model.nugget * 30.0**power) for power in (-2, -1, 1, 2, 3)
        ]
        factors = [1.0]
        for rival in self._tested(best.likelihood, *others):
            rows = ((row for own in each.losses for row in own[:, None]) for each in (rival, best))
            for own, shared, fall in zip(*rows, best.log_losses - rival.log_losses, strict=True):
                if advantage([own], [shared]) > tuned.CLEAR_MARGIN:
                    factors.append(math.exp(fall / 2))
        return max(factors)


def _margin(evidence: float, least: float) -> float:
    """Return the lead that a richer model needs: the less, the stronger the likelihood's case for it."""
    return tuned.MARGIN * max(1.5 - 0.4 * math.log(max(evidence, 1)), least)
