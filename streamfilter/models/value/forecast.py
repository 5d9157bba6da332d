"""The next outcome by the likeliest cell, with the chance of a repeat averaged over likely waits."""

from streamfilter.models.value.bank import IMPACT, half_spread, relative_gap, stay_chance, step_scale
from streamfilter.models.value.records import Struct
from streamfilter.models.value.repeats import IN_BURST, kind_of_wait, repeat_chance
from streamfilter.models.value.student import student_between
from streamfilter.numerics.compile import Floats, subroutine
from streamfilter.tape.scenarios import FIRST_WEIGHT, WAITS

_BEYOND_ALL = 1e30  # ticks


@subroutine
def forecast(bank: Struct, counts: Struct, outlook: Floats, edges: Floats, chances: Floats) -> None:
    """Write the `chances` of the outcomes, for bins that begin at these `edges` in ticks."""
    moving = burst = wait = 0.0
    for scenario in range(WAITS):
        kind = kind_of_wait(outlook[scenario], bank.mean_gap)
        chance = outlook[FIRST_WEIGHT + scenario] * (1 - repeat_chance(counts, kind))
        moving += chance
        burst += chance * (kind == IN_BURST)
        wait += chance * outlook[scenario]

    cell, middle = bank.likeliest, len(edges)
    stay, ask = stay_chance(cell, burst / moving), bank.at_ask[cell]
    gap = relative_gap(bank, bank.since_move + wait / moving)
    precision = 1 / (step_scale(bank, cell, gap) * bank.typical_move)
    walk = IMPACT[cell] * bank.typical_move
    cross = walk + 2 * half_spread(cell, bank.typical_move)
    # Each way to move up by its mean, with its chance and that of its mirror image.
    ways = ((walk, stay * ask, stay * (1 - ask)), (cross, (1 - stay) * (1 - ask), (1 - stay) * ask))
    total = 0.0
    for size in range(len(edges)):
        lower, upper = edges[size] - 0.5, edges[size + 1] - 0.5 if size + 1 < len(edges) else _BEYOND_ALL
        up = down = 0.0
        for mean, upward, downward in ways:
            along = student_between((lower - mean) * precision, (upper - mean) * precision)[0]
            against = student_between((lower + mean) * precision, (upper + mean) * precision)[0]
            up += upward * along + downward * against
            down += downward * along + upward * against
        chances[middle + 1 + size], chances[middle - 1 - size] = up, down
        total += up + down
    for outcome in range(len(chances)):
        chances[outcome] = 1 - moving if outcome == middle else chances[outcome] * moving / total
