"""What keeps the moving lattice true to all the trades.

A lattice that is laid again from its own moments takes the past to be Gaussian. On real trades the posterior
travels tens of sds, and the errors of that add up to hundreds of nats. So a second set of cells, far wider
than the posterior, stays where it is and filters the same trades. A surface through their log likelihoods
gives the lattice its weights, and the evidence, afresh each time that it is laid. When the surface grows
unsure of itself, as it does when the posterior nears its edge, new cells filter the kept trades.

So that no trade waits long, the sweep catches up at one trade, the lattice is laid at the next, and it is
read at a third. Likewise a block ends with a reading at one trade, and the forgetting at the next.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import Context
from streamfilter.models.fm.cells import MovingCells, gaussian_field
from streamfilter.models.fm.filters import ValueFilter, filter_bytes
from streamfilter.models.fm.history import LONGEST_BLOCK, History
from streamfilter.models.fm.lattice import forget
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.quadrature import LATTICE_GAIN, Bell, reweighted
from streamfilter.models.fm.relay import Relay, Step
from streamfilter.models.fm.rivals import Survey
from streamfilter.models.fm.rows import ROW
from streamfilter.models.fm.scouting import LEAST_GAIN
from streamfilter.models.fm.sweep import CELLS_PER_SURFACE
from streamfilter.models.fm.swept import (
    FOUND_ESS,
    USELESS,
    ExactDensity,
    Reading,
    SweepErrors,
    SweptDensity,
)
from streamfilter.numerics.compile import Floats, single_threaded
from streamfilter.state.layout import FLAG, REAL, Array, Layout, Scalar, State
from streamfilter.state.stateful import Part, Stateful

HORIZON = 1.5  # memories, after which a trade no longer counts
_BLOCKS_PER_MEMORY, _SHORTEST_BLOCK = 10, 32
# Until the first sweep, the lattice itself filters the whole history again after so many trades.
_BETWEEN_EXACT_READINGS = 24
_CLOSING_TRADES = 2  # before a block's last: one for catching up, and one for a reading
_MOST_READ_EXACTLY = 3000  # trades, up to which it does the same when a new surface is of no use
_TRUSTED = 8.0  # doubt, up to which a reading is always taken
_UNREAD_ERROR = 0.5  # of the log evidence, once the lattice has been laid from its own moments
# The lattice's error as new trades shift the posterior, over that of random points. It has exact moments.
_SHIFT_GAIN = 0.15
_SHARED_ESS = 0.5  # from which the cells that served before a block's forgetting also serve after it
_URGENT_DRIFT = 0.12  # from which the next sweep has an instalment at every trade
_HASTE = 16  # times as often that scouts are sent while the posterior drifts beyond the surface
_AMOUNT = Scalar(float, 0)


def corrector_bytes(settings: FmOptions) -> int:
    """Return about how much memory a corrector takes, with only the trades that `history` asks for."""
    cells = settings.cell_count()
    filters = 2 * filter_bytes(settings.value_nodes, cells * settings.volatility_states, scratch=False)
    surfaces = 24 * cells * min(cells, CELLS_PER_SURFACE)
    return filters + surfaces + 2 * LONGEST_BLOCK * ROW.itemsize + settings.history_bytes()


def _extrapolation_errors(posterior: Gaussian, origin: Floats, share: float) -> SweepErrors:
    """Return the errors of taking a share of the log likelihood to be its quadratic about `origin`.

    They are those of the cubic term for the log of a scale, whose curvature changes by 2 for each unit.
    """
    sds = math.sqrt(posterior.distances(origin[None])[0])
    bend = share * min(float(np.linalg.norm(posterior.mean - origin)), 1.0)
    return SweepErrors(bend * sds**2 / 3, bend * sds)


class Corrector(Stateful):
    """The kept trades of one symbol, and what they say of its lattice and its evidence."""

    def __init__(self, settings: FmOptions, context: Context, cells: MovingCells, live: ValueFilter) -> None:
        self._cells, self._scalars, self._memory = cells, live.scalars, context.memory
        self._horizon = max(HORIZON * context.memory, settings.history)
        self._room = context.history_bytes + settings.history_bytes()
        self._block = int(min(max(context.memory / _BLOCKS_PER_MEMORY, _SHORTEST_BLOCK), LONGEST_BLOCK))
        self.history = History(live.record["next_row"])
        # The random stream is not the model's own, so that equal models agree exactly.
        self._relay = Relay(settings, self.history, cells, live, context.generator("fm"))
        self.earlier, self.summary_centre, self.last_read = cells.prior, cells.prior.mean, cells.prior.mean
        self.summarised = self.banked = self.banked_error = self.settled_error = 0.0
        self.reading_error = self.drift = 0.0
        self.unread = self.trusted = False
        self._scalars["uneven_variance"] = _SHIFT_GAIN**2 / len(live.base)

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._cells.parameters.coordinates
        return {
            "history": Part(self.history),
            "relay": Part(self._relay),
            "last_read": Array(np.float64, coordinate=names),  # the posterior's mean, when last corrected
            "earlier": gaussian_field(names),  # the posterior before the kept trades: at first, the prior
            "summarised": _AMOUNT,  # trades that only `earlier` stands for, by weight
            "summary_centre": Array(np.float64, coordinate=names),  # the posterior's, when they were dropped
            "banked": REAL,  # the log evidence, less the log of the integral of `earlier` × the likelihood
            "banked_error": _AMOUNT,  # its error from the present sweep
            "settled_error": _AMOUNT,  # and from all else
            "reading_error": _AMOUNT,  # the error of that integral
            "drift": _AMOUNT,
            "unread": FLAG,  # whether the lattice has just been laid, and awaits its reading
            "trusted": FLAG,  # whether its weights are from a reading that left little doubt
        }

    def load(self, state: State) -> None:
        """Take over a saved state. The lattice must have taken over its own."""
        super().load(state)
        self._publish_error()

    @property
    def evidence_error(self) -> float:
        """One sd of error in the log evidence of the lattice's own peak."""
        return math.hypot(self.reading_error, self.banked_error, self.settled_error)

    def _publish_error(self) -> None:
        error = math.hypot(self.evidence_error, self.rivals.missing_evidence if self.rivals else 0.0)
        self._scalars["laid_variance"] = error * error

    @property
    def rivals(self) -> Survey | None:
        """The other peaks of the posterior, if any are known to count."""
        return self._relay.rivals

    def restart(self, summarised: float = 0.0) -> None:
        """Keep only the evidence. Start from the prior, or let the lattice stand for `summarised` trades."""
        self.history.clear()
        self._relay.restart()
        posterior = self._cells.posterior()
        self.earlier, self.last_read = posterior if summarised else self._cells.prior, posterior.mean
        self.summarised, self.summary_centre = summarised, self.earlier.mean
        self.banked, self.settled_error = float(self._scalars["evidence"]), self.evidence_error
        self.banked_error = self.reading_error = self.drift = 0.0
        self.unread = self.trusted = False
        self._publish_error()

    @property
    def approximate(self) -> bool:
        """Whether a Gaussian stands for a hundredth or more of the trades that count."""
        return self.summarised > 0 and self.summarised_share >= 0.01

    @property
    def summarised_share(self) -> float:
        """The share of the trades that count for which a Gaussian stands."""
        return self.summarised / (self.summarised + self.history.weighted_trades or 1.0)

    def _reads_exactly(self) -> bool:
        return not (self._relay.present.running or self._relay.next.running)

    def trades_until_due(self) -> int:
        """Return after how many more trades `attend` must be called."""
        done, due = self.history.open_trades, self._relay.trades_until_due(self.drift > _URGENT_DRIFT)
        if self._reads_exactly():
            due = _BETWEEN_EXACT_READINGS - done % _BETWEEN_EXACT_READINGS
        return 1 if self.unread else max(min(due, self._block - _CLOSING_TRADES - done), 1)

    def attend(self, due: bool, uneven: bool) -> None:
        """Do the work that is `due`, and lay the lattice again if it is `uneven`."""
        left, relay = self._block - self.history.open_trades, self._relay
        relay.count(_HASTE if self.drift > 1 else 1)
        if left <= 0:
            self._end_block(uneven)
        elif self.unread or left == 1 or (due and left > _CLOSING_TRADES and self._reads_exactly()):
            self.correct(uneven)
        elif left == _CLOSING_TRADES or (uneven and relay.lags()):
            relay.catch_up()  # a lattice that is still uneven after the next trade is laid then
        elif uneven:
            self._lay()
        elif due and relay.work():
            self._step()

    @single_threaded
    def _lay(self) -> None:
        if self._relay.present.running:
            self._cells.revise(1.0, self._relay.generator)
            self.unread = True
        else:
            self._follow(1.0)

    @single_threaded
    def _step(self) -> None:
        relay, history = self._relay, self.history
        step = relay.step(self.earlier)
        if step is Step.LANDED:
            # What has been forgotten was scored on the lower peak.
            self.banked_error += relay.gain * (1 - history.weighted_trades / history.trades)
        elif step is Step.RENEWED:
            self.settled_error, self.banked_error = math.hypot(self.settled_error, self.banked_error), 0.0
            self.correct(renewed=True)
        self._publish_error()

    def _density(self) -> ExactDensity | SweptDensity:
        relay = self._relay
        if not relay.present.running:
            return ExactDensity(relay.present, self.history, self.earlier, self._cells)
        relay.catch_up()
        return SweptDensity(relay.present, self.history.weights, self.earlier)

    @single_threaded
    def correct(self, uneven: bool = False, renewed: bool = False) -> None:
        """Bring the weights and the evidence into line with all the trades. `uneven` cells are laid again."""
        history, cells, relay = self.history, self._cells, self._relay
        if uneven:
            cells.revise(1.0, relay.generator)
        start, rule, density = cells.laid_on, cells.laid_rule, self._density()
        self.unread |= uneven
        reading = self._judged(density.find(rule, start, self.unread))
        doubt = reading.errors.doubt
        if renewed and isinstance(density, SweptDensity):
            relay.suit_width(density.errors_at(rule, relay.aimed_at).doubt)
            if reading.doubt <= USELESS:
                # The old sweep's true error shows now. It grew gradually, and a block's share was banked.
                missed = self.banked + reading.found.log_total - float(self._scalars["evidence"])
                share = bool(history.closed_blocks) * self._block / self._memory / 2
                self.settled_error = math.hypot(self.settled_error, share * missed)
            elif history.trades <= _MOST_READ_EXACTLY:
                reading = ExactDensity(relay.next, history, self.earlier, cells).find(rule, start)
            elif doubt > _TRUSTED:
                self._go_uphill(density)
        if reading.doubt <= USELESS:
            self._take(reading)
        else:
            if reading.errors.doubt <= _TRUSTED:  # the search is sound, and goes on from here next time
                cells.move_to(reading.found.next_bell())
            self._doubt_the_lattice()
        self.unread = False
        relay.review_rivals()
        if relay.wants_a_sweep(doubt):
            relay.begin(cells.bell())

    def _judged(self, reading: Reading) -> Reading:
        """Refuse a doubtful reading while the lattice by itself is the surer, as it is just after a shock."""
        if reading.doubt <= _TRUSTED:
            return reading
        own = _extrapolation_errors(self._cells.posterior(), self.last_read, 1.0)
        return reading if reading.doubt <= own.doubt else reading._replace(doubt=math.inf)

    def _peak(self) -> tuple[Floats, float]:
        """Return where the lattice takes the density to be highest, and by Laplace's method its log there."""
        posterior = self._cells.posterior()
        at_mean = posterior.log_density(posterior.mean[None])[0]
        return posterior.mean, float(self._scalars["evidence"] - self.banked + at_mean)

    def _go_uphill(self, density: SweptDensity) -> None:
        """Where a new surface fails, its cells are still exact. Follow them if they are above the lattice."""
        posterior, height = self._relay.present.uphill(self.history.weights, self.earlier)
        if height > density.upper_bound(self._cells.posterior().mean) + LEAST_GAIN:
            self._cells.move_to(Bell.plain(posterior))
            self._correct_evidence(height - self._peak()[1])
            self._relay.search(posterior)

    def _correct_evidence(self, correction: float) -> None:
        self._scalars["evidence"] += correction
        self._scalars["owed"] += correction

    def _take(self, reading: Reading) -> None:
        if (found := reading.found).ess > FOUND_ESS:
            self._cells.take(found, self.unread)
            error = self._cells.laid_error
        else:  # so few cells would give sds that are far too small
            self._cells.move_to(found.next_bell())
            error = found.error
        self._correct_evidence(self.banked + found.log_total - self._scalars["evidence"])
        self.last_read, self.trusted = found.weights @ found.points, reading.doubt <= _TRUSTED
        self._state_errors(reading.errors.plus(SweepErrors(error, error)))

    def _follow(self, kept: float) -> None:
        """Lay the lattice again from its own moments, until there is a reading to correct it."""
        self._cells.revise(kept)
        self._doubt_the_lattice()

    def _doubt_the_lattice(self) -> None:
        errors, self.trusted = SweepErrors(_UNREAD_ERROR, 0.0), False
        if self._relay.present.running:
            errors = errors.plus(_extrapolation_errors(self._cells.posterior(), self.last_read, 1.0))
        self._state_errors(errors)

    def _state_errors(self, errors: SweepErrors) -> None:
        if self.summarised:
            latest, share = self._cells.posterior(), self.summarised_share
            errors = errors.plus(_extrapolation_errors(latest, self.summary_centre, share))
        self.reading_error, self.drift = errors
        self._publish_error()

    @single_threaded
    def _end_block(self, uneven: bool) -> None:
        """Forget, and bank what that takes off the integral."""
        history, relay = self.history, self._relay
        kept = math.exp(-history.open_trades / self._memory)
        if uneven:
            self.correct(uneven)
        if kept == 1:
            relay.close_block(kept)
        elif self.trusted:
            self._reweigh(kept)
        else:
            self._bank_unread(kept)
            self._follow(kept)
        if history.packed_bytes + 2 * relay.present.scores.nbytes > self._room:
            self._summarise()

    def _reweigh(self, kept: float) -> None:
        """Forget on the same cells, where the errors of the integrals before and after nearly cancel."""
        cells = self._cells
        weights, before = cells.weights(), self._density().log_density(cells.points)
        self.banked_error += self._forget(kept) * self.reading_error
        changes = (density := self._density()).log_density(cells.points) - before
        after, ess = reweighted(weights, changes)
        if ess < _SHARED_ESS:
            further = density.find(cells.laid_rule, cells.bell(after), fresh=True)
            if further.doubt <= _TRUSTED:
                self.banked = float(self._scalars["evidence"]) - further.found.log_total
                self.settled_error = math.hypot(self.settled_error, self.reading_error, further.found.error)
                self._take(further)
                return
        top = after.argmax()
        self.banked -= changes[top] + math.log(weights[top] / after[top])
        error = LATTICE_GAIN * math.sqrt(np.mean(np.square(after - weights) / cells.rule.weights))
        self.settled_error = math.hypot(self.settled_error, error)
        cells.reweigh(after)
        self._publish_error()

    def _bank_unread(self, kept: float) -> None:
        """Forget without a reading. The lattice gives its peak's height, the surface each block's part."""
        peak, height = self._peak()
        before = float(self._density().log_density(peak[None])[0])
        share = self._forget(kept)
        after = float(self._density().log_density(peak[None])[0])
        self.banked += before - after + share * (height - before) + len(peak) / 2 * math.log1p(-share)
        self.banked_error += share * self.evidence_error

    def _forget(self, kept: float) -> float:
        """Close the block, and return the share of the trades' weight that is lost."""
        history, counted = self.history, self.history.weighted_trades
        self._relay.close_block(kept)
        if self.summarised:
            self.earlier = forget(self.earlier, self._cells.prior, kept)
            self.summarised *= kept
        self._relay.retire(history.blocks_older_than(self._horizon))
        return 1 - history.weighted_trades / counted

    def _summarise(self) -> None:
        """Make room: from now on a Gaussian stands for all the trades so far."""
        posterior, share = self._cells.posterior(), self.summarised_share
        self.summary_centre = share * self.summary_centre + (1 - share) * posterior.mean
        self.summarised += self.history.weighted_trades
        self.earlier, self.banked = posterior, float(self._scalars["evidence"])
        self._relay.retire(self.history.closed_blocks)
