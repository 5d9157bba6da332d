"""What keeps the moving lattice true to all the trades.

Each time the lattice is laid again it takes the past to be Gaussian. On real trades the posterior travels
tens of sds, and the errors of that add up to hundreds of nats. So a second set of cells, far wider than the
posterior, stays where it is and filters the same trades. A surface through their log likelihoods gives the
posterior and the evidence afresh, and the lattice is corrected to those. When the surface grows unsure of
itself, as it does when the posterior nears its edge, the kept trades are filtered again on new cells.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import Context
from streamfilter.models.fm.arrays import filter_bytes
from streamfilter.models.fm.cells import MovingCells, bell_field, gaussian_field
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.history import LONGEST_BLOCK, History
from streamfilter.models.fm.lattice import forget
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.quadrature import Bell
from streamfilter.models.fm.rows import ROW
from streamfilter.models.fm.scouting import landing, sample_blocks, scatter
from streamfilter.models.fm.sweep import Sweep
from streamfilter.models.fm.swept import SweepErrors, SweptDensity, SweptPosterior
from streamfilter.numerics.compile import Floats
from streamfilter.state.layout import FLAG, REAL, Array, Layout, OrNone, RandomStream, Scalar, State
from streamfilter.state.stateful import Part, Stateful

HORIZON = 1.5  # memories, after which a trade no longer counts
_MOST_CELLS = 256  # a surface's cost grows as their cube
_BLOCKS_PER_MEMORY, _SHORTEST_BLOCK = 10, 32

# When to correct the lattice, besides at the end of a block.
_FIRST_LOOK, _LEAST_BETWEEN = 24, 16  # trades
_FAR = 4.0  # sds that it may travel in between
_SKEWED_ESS, _SKEWED_SLIP = 0.9, 1.5  # signs that a Gaussian does not suit the posterior even for a while

# Levels of doubt: what new cells should leave, what calls for the last of the credit, what makes a
# reading useless, and what makes it useless even as a guide to the next cells.
_AIMED, _GRAVE, _USELESS, _MISLEADING = 0.4, 2.5, 25.0, 100.0
_WIDTHS, _WIDTH_CHANGES = (0.1, 1.5), (0.4, 3.0)

# Sweeps are paid for from a credit, which bounds their cost, and run in slices, which bound a pause.
_FIRST_CREDIT, _CREDIT_PER_TRADE, _MOST_SAVED_SWEEPS = 20_000.0, 3.0, 2.5
_SLICE, _TRADES_BETWEEN_SLICES, _MOST_SWEEPS = 8000, 100, 4
_BETWEEN_SCOUTS = (1000, 50_000)  # trades; within this range, as many as are kept
_HASTE = 16  # times as often while the posterior drifts beyond the surface
_SOON_PUBLISHED = 4.0  # nats of a correction, which the next dozen trades pay out
_AMOUNT = Scalar(float, 0)


def corrector_bytes(settings: FmOptions) -> int:
    """Return about how much memory a corrector takes, with only the trades that `history` asks for."""
    cells = settings.cell_count()
    lanes = min(cells, _MOST_CELLS) * settings.volatility_states
    filters = 2 * filter_bytes(settings.value_nodes, lanes, scratch=cells > _MOST_CELLS)
    surface = 24 * min(cells, _MOST_CELLS) ** 2
    return filters + surface + LONGEST_BLOCK * ROW.itemsize + settings.history_bytes()


def _extrapolation_errors(posterior: Gaussian, origin: Floats, share: float) -> SweepErrors:
    """Return the errors of taking a share of the log likelihood to be its quadratic about `origin`.

    They are those of the cubic term for the log of a scale, whose curvature changes by 2 for each unit.
    """
    sds = math.sqrt(posterior.distances(origin[None])[0])
    bend = share * min(float(np.linalg.norm(posterior.mean - origin)), 1.0)
    return SweepErrors(bend * sds**2 / 3, bend * sds)


class Corrector(Stateful):
    """The kept trades of one symbol, and the wide cells that filter them."""

    def __init__(self, settings: FmOptions, context: Context, cells: MovingCells, live: ValueFilter) -> None:
        self._cells, self._scalars, self._memory = cells, live.scalars, context.memory
        self._horizon = max(HORIZON * context.memory, settings.history)
        self._room = context.history_bytes + settings.history_bytes()
        self._block = int(min(max(context.memory / _BLOCKS_PER_MEMORY, _SHORTEST_BLOCK), LONGEST_BLOCK))
        parameters, count = settings.parameterisation(), min(settings.cell_count(), _MOST_CELLS)
        lender = live.arrays if count == settings.cell_count() else None
        self._parameters, self.history = parameters, History()
        self._sweep, self._next_sweep = (
            Sweep(ValueFilter(settings, count, lender=lender), parameters) for _ in range(2)
        )
        self.width, self.credit, self.looked_at, self.skewed = 1.0, _FIRST_CREDIT, 0, False
        self.until_scouting = _BETWEEN_SCOUTS[0]
        self.guess: Bell | None = None
        self.landing: Gaussian | None = None
        self.generator = context.generator("fm")  # not the model's own, so that equal models agree exactly
        self.earlier = self.corrected_to = cells.laid_on
        self.summarised, self.summary_centre = 0.0, cells.laid_on.mean
        self.banked = self.banked_error = self.settled_error = self.slip = 0.0
        self.evidence_error = self.drift = 0.0

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._parameters.coordinates
        return {
            "history": Part(self.history),
            "generator": RandomStream(),
            "sweep": Part(self._sweep),
            "next_sweep": Part(self._next_sweep),  # which takes over once it has caught up
            "width": Scalar(float, *_WIDTHS),  # of the sweep after that
            "credit": REAL,  # trades that may be filtered again
            "looked_at": Scalar(int, 0, LONGEST_BLOCK),  # trades of the open block at the last correction
            "until_scouting": Scalar(int, 0, _BETWEEN_SCOUTS[1]),  # trades
            "skewed": FLAG,
            "guess": OrNone(bell_field(names)),  # where the next reading starts
            "landing": OrNone(gaussian_field(names)),  # a higher peak, which the next sweep is laid on
            "corrected_to": gaussian_field(names),
            "earlier": gaussian_field(names),  # the posterior before the kept trades: at first, the prior
            "summarised": _AMOUNT,  # trades that only `earlier` stands for, by weight
            "summary_centre": Array(np.float64, coordinate=names),  # the posterior's, when they were dropped
            "banked": REAL,  # the log evidence, less the log of the integral of `earlier` × the likelihood
            "banked_error": _AMOUNT,  # its error from the present sweep
            "settled_error": _AMOUNT,  # and from all those before
            "slip": _AMOUNT,  # the root mean square of recent corrections
            "evidence_error": _AMOUNT,
            "drift": _AMOUNT,
        }

    def load(self, state: State) -> None:
        """Take over a saved state. The lattice must have taken over its own."""
        super().load(state)
        for name, sweep in (("sweep", self._sweep), ("next_sweep", self._next_sweep)):
            with MisfitSnapshotError.at(name):
                sweep.check(self.history)
            if sweep.running:
                sweep.lay(self._cells.reference, self._cells.tick_size)

    def restart(self, summarised: float = 0.0) -> None:
        """Keep only the evidence. Start from the prior, or let the lattice stand for `summarised` trades."""
        self.history.clear()
        self._sweep.stop()
        self._next_sweep.stop()
        self.corrected_to = self._cells.posterior()
        self.earlier = self.corrected_to if summarised else self._cells.prior
        self.summarised, self.summary_centre = summarised, self.earlier.mean
        self.banked, self.banked_error = float(self._scalars["evidence"]), 0.0
        self.settled_error = math.sqrt(max(self.evidence_error**2 - self._passing_error() ** 2, 0.0))
        self.slip = self.drift = 0.0
        self.guess, self.looked_at, self.credit = None, 0, _FIRST_CREDIT
        self.until_scouting, self.landing = _BETWEEN_SCOUTS[0], None

    @property
    def approximate(self) -> bool:
        """Whether a Gaussian stands for a hundredth or more of the trades that count."""
        return self.summarised > 0 and self._summarised_share() >= 0.01

    def _summarised_share(self) -> float:
        return self.summarised / (self.summarised + self.history.weighted_trades or 1.0)

    def trades_until_due(self) -> int:
        """Return after how many more trades `correct` must be called."""
        due = self._block
        if self._next_sweep.running:
            due = min(due, self.looked_at + _TRADES_BETWEEN_SLICES)
        elif not self.history.closed_blocks:
            due = min(due, max(2 * self.looked_at, _FIRST_LOOK))
        return max(due - self.history.open_trades, 1)

    def is_needed(self) -> bool:
        """Return whether a lattice that has grown uneven should be corrected, and not just laid again."""
        if self.history.open_trades - self.looked_at < _LEAST_BETWEEN:
            return False
        return self.skewed or bool(self.corrected_to.distances(self._cells.laid_on.mean[None])[0] > _FAR**2)

    def correct(self) -> None:
        """Bring the lattice and the evidence into line with all the trades, and forget if a block ends."""
        history, cells = self.history, self._cells
        most = _FIRST_CREDIT + _MOST_SAVED_SWEEPS * history.trades
        new_trades, ends_block = history.open_trades - self.looked_at, history.open_trades >= self._block
        self.credit = min(self.credit + _CREDIT_PER_TRADE * new_trades, most)
        self.until_scouting = max(self.until_scouting - new_trades * (_HASTE if self.drift > 1 else 1), 0)
        if not self.until_scouting and self._sweep.running and not self._next_sweep.running:
            self._scout()
        reading: SweptPosterior | None = self._read_well()
        if reading and reading.errors.doubt > _USELESS:
            reading = None
        error, kept = self._correct_evidence(reading), 1.0
        if ends_block:
            kept = math.exp(-history.open_trades / self._memory)
            reading = self._close_block(reading, kept, error)
        if reading:
            ess = cells.move_to(reading.found.gaussian, reading.log_density)
            self.corrected_to, self.guess = cells.laid_on, reading.found.bell
            self.skewed = ess < _SKEWED_ESS or self.slip > _SKEWED_SLIP
        else:
            cells.revise(kept)
            self.guess, self.skewed = None, False
        if ends_block and history.packed_bytes + 2 * self._sweep.scores.nbytes > self._room:
            self._summarise()
        self.looked_at = history.open_trades

    def _scout(self) -> None:
        """Try cells far from the posterior. If one of them is likelier, begin a sweep there."""
        history, cells = self.history, self._cells
        self.until_scouting = int(np.clip(history.trades, *_BETWEEN_SCOUTS))
        indices, least_gain = sample_blocks(history)
        blocks = {index: history.block(index) for index in indices.tolist()}
        centre = dict(zip(self._parameters.coordinates, self.corrected_to.mean.tolist(), strict=True))
        points = scatter(centre, self._sweep.cells, list(blocks.values()), cells.tick_size, self.generator)
        points[:2] = self.corrected_to.mean, cells.posterior().mean
        values = self._parameters.decode(points, cells.reference)
        scores = self._next_sweep.try_out(values, cells.reference, cells.tick_size, blocks)
        weights = history.weights[indices] * history.weights.sum() / history.weights[indices].sum()
        heights = weights @ scores + self.earlier.log_density(points)
        if (gain := float(heights.max() - heights[:2].max())) > least_gain:
            self.landing = landing(points[heights.argmax()], self.corrected_to)
            self.credit += _FIRST_CREDIT + _MOST_SWEEPS * history.trades
            self._begin_sweep(Bell(self.landing.mean - 100, self.landing))
            # What has been forgotten was scored on the lower peak.
            self.banked_error += gain * (1 - history.weighted_trades / history.trades)

    def _correct_evidence(self, reading: SweptPosterior | None) -> float:
        """Do so if there is a reading, and state the errors. Return that of the log of the integral."""
        posterior = reading.found.gaussian if reading else self._cells.posterior()
        if reading:
            correction = self.banked + reading.found.log_total - float(self._scalars["evidence"])
            self._scalars["evidence"] += correction
            self._scalars["owed"] += correction
            # One great correction, as on a new peak, says little about the next.
            self.slip = math.sqrt((self.slip**2 + min(abs(correction), 2 + 3 * self.slip) ** 2) / 2)
            errors = reading.errors
        else:
            errors = _extrapolation_errors(posterior, self.corrected_to.mean, 1.0).plus(SweepErrors(1.0, 0.0))
        if self.summarised:
            latest = self._cells.laid_on
            errors = errors.plus(_extrapolation_errors(latest, self.summary_centre, self._summarised_share()))
        lasting = math.hypot(errors.evidence, self.banked_error, self.settled_error)
        self.evidence_error = math.hypot(lasting, self._passing_error())
        self.drift = errors.mean
        return errors.evidence

    def _passing_error(self) -> float:
        """Return what the published evidence may lack before the next correction, which mends it.

        A correction also holds the errors of two readings, and the average trade comes half way to it.
        """
        return max(self.slip / 2, float(self._scalars["owed"]) - _SOON_PUBLISHED)

    def _density(self) -> SweptDensity:
        return SweptDensity(self._sweep, self.history.weights, self.earlier)

    def _read_well(self) -> SweptPosterior:
        """Read the surface. While it is in doubt, and within a slice and the credit, sweep new cells."""
        history, allowance, reading = self.history, float(_SLICE), None
        guess = self.guess or self._cells.bell()
        if self._sweep.running:
            self._sweep.advance(history, math.inf)
            reading = self._density().read(guess)
        for sweeps in range(_MOST_SWEEPS):
            if reading and reading.errors.doubt < _MISLEADING:
                guess = reading.found.bell
            else:
                guess = self._sweep.uphill(history.weights, self.earlier) if sweeps else self._cells.bell()
            if not self._next_sweep.running:
                # The last sweep that the credit allows is kept for a grave doubt.
                affordable = self.credit / history.trades
                tolerated = math.inf if affordable < 1 else _GRAVE if sweeps or affordable < 2 else 1.0
                if reading and reading.errors.doubt <= tolerated:
                    break
                self._begin_sweep(guess)
            # Without a reading there is nothing to carry on with, but the history is then short.
            allowance = self._next_sweep.advance(history, allowance if reading else math.inf)
            if not self._next_sweep.has_finished(history):
                break
            reading = self._take_over(guess)
        assert reading
        return reading

    def _begin_sweep(self, posterior: Bell) -> None:
        self._next_sweep.begin(posterior, self.width, self._sweep.shape, self.generator)
        self._next_sweep.lay(self._cells.reference, self._cells.tick_size)
        self.credit -= self.history.trades

    def _take_over(self, guess: Bell) -> SweptPosterior:
        """Let the next sweep be the present one, and choose the width that would have suited it."""
        if self.landing:
            self._cells.move_to(self.landing)
            guess, self.corrected_to, self.landing = self._cells.bell(), self._cells.laid_on, None
        self._sweep, self._next_sweep = self._next_sweep, self._sweep
        self._next_sweep.stop()
        self._sweep.tune(self.history.weights)
        self.settled_error, self.banked_error = math.hypot(self.settled_error, self.banked_error), 0.0
        density = self._density()
        change = np.clip((_AIMED / (density.errors_at(guess).doubt + 1e-9)) ** (1 / 3), *_WIDTH_CHANGES)
        self.width = float(np.clip(change * self.width, *_WIDTHS))
        return density.read(guess)

    def _close_block(
        self, reading: SweptPosterior | None, kept: float, error: float
    ) -> SweptPosterior | None:
        """Forget, and bank what that takes off the integral. Given a reading, return the one afterwards."""
        history, counted = self.history, self.history.weighted_trades
        start = reading.found.bell if reading else self._cells.bell()
        before = reading or self._density().read(start, rounds=1)
        history.close_block(kept)
        self._sweep.advance(history, math.inf)
        if kept == 1:
            return reading
        self.earlier, self.summarised = forget(self.earlier, self._cells.prior, kept), kept * self.summarised
        self._retire(history.blocks_older_than(self._horizon))
        after = self._density().read(start) if reading else self._density().read(start, rounds=1)
        self.banked += before.found.log_total - after.found.log_total
        self.banked_error += error * (1 - history.weighted_trades / counted)
        return after if reading and after.errors.doubt <= _USELESS else None

    def _retire(self, blocks: int) -> None:
        dropped = self.history.retire(blocks)
        self._sweep.drop(dropped)
        self._next_sweep.drop(dropped)

    def _summarise(self) -> None:
        """Make room: from now on a Gaussian stands for all the trades so far."""
        posterior, share = self._cells.posterior(), self._summarised_share()
        self.summary_centre = share * self.summary_centre + (1 - share) * posterior.mean
        self.summarised += self.history.weighted_trades
        self.earlier, self.banked = posterior, float(self._scalars["evidence"])
        self._retire(self.history.closed_blocks)
