"""Best responses in turn, one freedom at a time. They need no slopes, so they find kinks, corners and ties."""

import numpy as np

from sisams_tf.best_response.lines import Scan, climb_lines
from sisams_tf.best_response.ties import HAIR
from sisams_tf.core.spaces import Array
from sisams_tf.payoffs.chart import Chart

_ROUNDING = 4e-16
"""A gain below this share of the payoff is no reason to move."""
_LEAST_MOVE = 1e-10
"""In units. Among jumps, a player who cannot afford a longer move has nothing left to fight for."""
_ONWARD = 0.25 * 0.5 ** np.arange(36)
"""In units: the distances tried beyond a jump."""
_SLOW_ONWARD = slice(0, 36, 2)
"""Those that a tight budget gets."""


def take_turns(chart: Chart, freedoms: Array, scan: Scan, jumps: bool, rng: np.random.Generator) -> Chart:
    for freedom in freedoms:
        tops = climb_lines(chart, np.array([freedom]), scan, rng)
        tick, payoff, here = tops.ticks[0, 0], tops.payoffs[0, 0], tops.here[0]
        if payoff > here and (here == -np.inf or payoff - here > _ROUNDING * abs(here)):
            target = chart.at.copy()
            target[freedom] = _past_jump(chart, freedom, tick, tops.gaps[0, 0], payoff, here) if jumps else tick
            if not jumps or abs(target[freedom] - chart.at[freedom]) > _LEAST_MOVE * chart.units[freedom]:
                chart = chart.moved(target)
    return chart


def _past_jump(chart: Chart, freedom: int, tick: float, gap: float, payoff: float, here: float) -> float:
    """A move that gains by crossing a jump goes on for as long as it keeps half its gain.

    Rivals who undercut each other by a hair would take forever. This way they close in on the end geometrically.
    """
    at, unit, enough = chart.at[freedom], chart.units[freedom], (payoff + here) / 2
    onward = _ONWARD[_SLOW_ONWARD] if chart.pure.utility.budget.is_tight else _ONWARD
    behind = min(abs(tick - at), 2 * max(gap, HAIR * unit)) if gap < abs(tick - at) else 2 * HAIR * max(unit, abs(at))
    ticks = tick + np.sign(tick - at) * np.append(-behind, unit * onward[::-1])
    ticks = np.clip(ticks, chart.low[freedom], chart.high[freedom])
    payoffs = chart.along(np.array([freedom]), ticks[None])[0]
    kept = np.logical_and.accumulate(payoffs[1:] >= enough).sum()
    return float(ticks[kept]) if kept and payoffs[0] <= enough else tick
