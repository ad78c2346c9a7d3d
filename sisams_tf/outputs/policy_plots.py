"""Draws a `Policy`, the strategy of a player with a private type, as its action against its type.

A continuous type gives a curve, such as a bid function, for each coordinate. Where types mix, a curve's opacity shows
its probability. One of finitely many types gets a dot for each atom, and a bar for each range that it plays with a
density.
"""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from sisams_tf.core.spaces.kinds import is_labelled
from sisams_tf.outputs.escaping import escape_for_plot
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy import Policy

_POINTS_PER_CURVE = 200
_MAX_COORDINATES = 6  # Later ones are not drawn.
_MAX_TICKS = 16
_SHOWN_LEVELS = np.array([0.001, 0.999])  # An unbounded type is drawn between these quantiles.
_MAX_MARKER_AREA = 120  # in square points


def draw_policy(axes: Any, policy: Policy) -> None:
    """Fills one panel."""
    curves = policy.curves
    low, high = _shown_range(policy.marginal)
    fractions = np.linspace(0, 1, 2 if curves.is_constant.all() else _POINTS_PER_CURVE)[:, None]
    is_shown = (curves.high[0] > low) & (curves.low[0] < high)
    first, last = np.clip([curves.low[0, is_shown], curves.high[0, is_shown]], low, high)
    positions = first + fractions * (last - first)
    actions, probabilities = curves.along(np.flatnonzero(is_shown))(positions), curves.probabilities[is_shown]
    if policy.marginal.is_finite:
        positions = np.broadcast_to((first + last) / 2, positions.shape)
    for coordinate, values in enumerate(actions[:_MAX_COORDINATES]):
        style: dict[str, Any] = {"color": f"C{coordinate}", "label": f"action[{coordinate}]"}
        if policy.marginal.is_finite:
            is_atom = curves.is_constant[is_shown]
            axes.scatter(
                positions[0, is_atom], values[0, is_atom], 1 + _MAX_MARKER_AREA * probabilities[is_atom], **style
            )
            axes.vlines(
                positions[0, ~is_atom],
                values[0, ~is_atom],
                values[-1, ~is_atom],
                style["color"],
                linewidth=6,
                alpha=0.5,
            )
        else:
            lines = np.stack([positions, values]).transpose(2, 1, 0)
            axes.add_collection(
                LineCollection(list(lines), alpha=np.sqrt(np.clip(probabilities, 0, 1)), linewidth=2, **style)
            )
    axes.autoscale()
    axes.set_ylabel("action")
    if len(actions) > 1:
        axes.legend(fontsize="small")
    elif policy.kinds and is_labelled(policy.kinds[0]) and len(policy.kinds[0]) <= _MAX_TICKS:
        axes.set_yticks(range(len(policy.kinds[0])), [escape_for_plot(label, 16) for label in policy.kinds[0]])
    label_type_axis(axes, policy.marginal)


def _shown_range(marginal: Marginal) -> tuple[float, float]:
    low, high = np.where(
        np.isfinite(marginal.distribution.support), marginal.positions[[0, -1]], marginal.quantile(_SHOWN_LEVELS)
    )
    return low, high


def label_type_axis(axes: Any, marginal: Marginal) -> None:
    """Makes the horizontal axis show the types. The k-th of finitely many is drawn at k + 0.5."""
    low, high = _shown_range(marginal)
    axes.set(xlabel="type", xlim=(low - 0.02 * (high - low), high + 0.02 * (high - low)))
    values = marginal.distribution.stored_values
    if values:
        stride = -(-len(values) // _MAX_TICKS)
        labels = [f"{value:.4g}" if isinstance(value, float) else escape_for_plot(value, 12) for value in values]
        axes.set_xticks(np.arange(len(values))[::stride] + 0.5, labels[::stride], rotation=45 * (len(values) > 4))
