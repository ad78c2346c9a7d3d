"""Plots the players' mixed strategies with Matplotlib, and has the helpers that the other plots share.

`Solution.plot`, a run's strategies.png and its TensorBoard log all show `strategies_figure`. A strategy is a mixture of
atoms (single actions) and, on an interval, of uniform segments (intervals played with constant density). Its action
space decides how it is drawn:

- Discrete actions: a bar for each probability, unless they are many numeric vectors, which are drawn as below.
- One number: the cumulative distribution function (CDF), with the density if there are uniform segments.
- A space that lies in a plane, such as a rectangle, triangle, disc or circle: a dot for each atom.
- Anything else: the marginal CDF of each coordinate.

A player with a private type is drawn by `policy_plots.py`. Drawing does not import TensorFlow.
"""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.cdf import StrategyCdf, discretise_strategy
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.metagame.strategy_text import describe_support_size
from sisams_tf.outputs.discrete_plots import draw_probability_bars, suits_bar_chart
from sisams_tf.outputs.policy_plots import draw_policy
from sisams_tf.private_types.policy import Policy

_MAX_PANELS = 12  # later players are not drawn
_MAX_PANELS_PER_ROW = 4  # further panels begin a new row
_MAX_MARGINALS = 10  # curves in one panel; later coordinates are not drawn
_EXACT_CDF_GRID_SIZE = 400  # actions at which a known CDF is drawn
_AXIS_MARGIN = 0.03  # the room left on each side of a space, as a fraction of its width
# The density axis is scaled to this quantile of the density's height, weighted by probability. The maximum is not
# used, because an equilibrium's density may be unbounded.
_DENSITY_AXIS_QUANTILE = 0.9
# The area of the likeliest atom's dot, in square points. With many atoms the dots shrink, to keep within the total.
_MAX_MARKER_AREA = 120
_MAX_TOTAL_MARKER_AREA = 3000


class NotebookFigure(Figure):
    """A Matplotlib figure that a notebook shows by itself, and that needs neither pyplot nor a screen."""

    def to_png(self) -> bytes:
        """Returns the figure as the contents of a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    _repr_png_ = to_png  # IPython calls this to display an object


def strategies_figure(
    spaces: Sequence[Space],
    profile: Sequence[Strategy | Policy],
    exact_cdf: Callable[[int, Array], Array] | None = None,
) -> NotebookFigure:
    """Returns a figure with a panel for each strategy.

    Args:
        spaces: Each player's action space.
        profile: A strategy for each player, or a single one that all of them play.
        exact_cdf: A known equilibrium to draw for comparison, where an action is one number. It maps a player and
            `[count]` actions to their `[count]` cumulative probabilities.
    """

    def draw_panel(axes: Any, player: int) -> None:
        strategy = profile[player]
        if isinstance(strategy, Policy):
            draw_policy(axes, strategy)
            return
        space = spaces[player]
        # The kinds say what each coordinate holds, such as an integer or a label. They are empty if all are continuous.
        kinds = strategy.kinds or (space.kinds if space.has_discrete_coordinates else ())
        if suits_bar_chart(kinds, strategy):
            draw_probability_bars(axes, space, kinds, strategy)
            return
        # Bounds may be generous or infinite, so only the effective region is drawn: the part where play takes place.
        atoms = discretise_strategy(strategy)
        region = space.effective_region(atoms.points, atoms.probabilities)
        if region.dim == 1:
            _draw_scalar_strategy(axes, region, strategy, player, exact_cdf)
        elif region.plot_plane:
            draw_atoms(axes, region, strategy, "tab:blue")
        else:
            _draw_marginals(axes, region, strategy)

    return draw_player_panels(len(spaces), profile, draw_panel)


def draw_player_panels(
    player_count: int, profile: Sequence[Strategy | Policy], draw_panel: Callable[[Any, int], None]
) -> NotebookFigure:
    """Returns a figure with a titled panel for each strategy in the profile, up to a limit.

    Args:
        player_count: The number of players in the game.
        profile: A strategy for each player, or a single one that all of them play.
        draw_panel: Fills one panel, given its Matplotlib axes and the player's number.
    """
    panel_count = min(len(profile), _MAX_PANELS)
    column_count = min(panel_count, _MAX_PANELS_PER_ROW)
    row_count = math.ceil(panel_count / column_count)
    figure = NotebookFigure(figsize=(4.4 * column_count, 3.7 * row_count), layout="constrained")
    for player in range(panel_count):
        axes = figure.add_subplot(row_count, column_count, player + 1)
        owner = f"player {player}" if len(profile) == player_count else "every player"
        strategy = profile[player]
        axes.set_title(owner if isinstance(strategy, Policy) else f"{owner}: {describe_support_size(strategy)}", pad=14)
        draw_panel(axes, player)
    return figure


def add_side_legend(axes: Any) -> None:
    """Adds a legend to the right of the axes, where it cannot cover the data."""
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))


def diagonal_grid(space: Space, count: int) -> Array:
    """Returns `[count, dim]` points, evenly spaced along the diagonal of the space's box and then projected onto it."""
    return space.project(space.centre + space.widths * np.linspace(-0.5, 0.5, count)[:, None])


def _draw_scalar_strategy(
    axes: Any, space: Space, strategy: Strategy, player: int, exact_cdf: Callable[[int, Array], Array] | None
) -> None:
    """Draws the CDF of a strategy on an interval, with its density and the exact CDF if there are any."""
    grid = diagonal_grid(space, _EXACT_CDF_GRID_SIZE)[:, 0]
    bounds = grid[[0, -1]]
    _draw_cdf(axes, strategy, coordinate=0, bounds=bounds, label="solution")
    if strategy.has_stretches:  # it has uniform segments
        _draw_density(axes.twinx(), StrategyCdf(strategy))
    if exact_cdf:
        axes.plot(grid, exact_cdf(player, grid), "k--", linewidth=1, label="exact")
        axes.legend(loc="upper left")
    limits = bounds + space.widths * [-_AXIS_MARGIN, _AXIS_MARGIN]
    axes.set(xlim=limits, xlabel="action", ylabel="cumulative probability")


def _draw_marginals(axes: Any, space: Space, strategy: Strategy) -> None:
    """Draws the marginal CDF of each coordinate, all on the same axes."""
    bounds = [strategy.points.min(), strategy.points.max()]
    for coordinate in range(min(space.dim, _MAX_MARGINALS)):
        _draw_cdf(axes, strategy, coordinate, bounds, label=f"action[{coordinate}]", linewidth=1)
    add_side_legend(axes)
    axes.set(xlabel="coordinate's value", ylabel="cumulative probability")


def _draw_cdf(axes: Any, strategy: Strategy, coordinate: int, bounds: Any, **line_style: Any) -> None:
    """Draws one coordinate's marginal CDF, over at least the interval `bounds`, which is a (low, high) pair."""
    half_widths = strategy.spreads.reshape(len(strategy), -1)[:, coordinate]
    cdf = StrategyCdf(Strategy(strategy.points[:, coordinate], strategy.probabilities, half_widths))
    # The CDF is linear between its knots, which are the atoms and the ends of the segments. Each knot is drawn twice,
    # at its left and right limits, to show any jump.
    positions = [min(bounds[0], cdf.knots[0]), *cdf.knots.repeat(2), max(bounds[1], cdf.knots[-1])]
    heights = [0, *np.column_stack([cdf.left_limits, cdf.right_limits]).ravel(), 1]
    axes.plot(positions, heights, **line_style)


def _draw_density(axes: Any, cdf: StrategyCdf) -> None:
    """Shades the density of the uniform segments, which is constant between two knots of the CDF."""
    densities = cdf.interval_masses / np.diff(cdf.knots)
    axes.stairs(densities, cdf.knots, fill=True, color="tab:orange", alpha=0.25)
    high_density = np.quantile(densities, _DENSITY_AXIS_QUANTILE, weights=cdf.interval_masses, method="inverted_cdf")
    axes.set(ylabel="density (shaded)", ylim=(0, 1.5 * high_density))


def draw_atoms(axes: Any, space: Space, strategy: Strategy, colour: str) -> None:
    """Draws a strategy on a space that lies in a plane, as a dot for each atom whose area shows its probability."""
    assert space.plot_plane
    projection, outline, corner_labels = space.plot_plane  # an action is drawn at `action @ projection`
    if outline is None:  # the space is a rectangle
        low, high = space.region_low + space.widths * [[-_AXIS_MARGIN], [1 + _AXIS_MARGIN]]
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="action[0]", ylabel="action[1]")
    else:
        axes.fill(*outline.T, fill=False, linewidth=1)
        axes.set_aspect("equal")
    for label, position in corner_labels:
        axes.text(*position, label, ha="center", va="center", size=8)
        axes.set_axis_off()
    positions = strategy.points @ projection
    axes.scatter(*positions.T, atom_marker_areas(strategy), colour, alpha=0.75, linewidths=0, clip_on=False)


def atom_marker_areas(strategy: Strategy) -> Array:
    """Returns the area of each atom's dot, in square points: 1, so that it shows, plus a part for its probability."""
    largest_area = min(_MAX_MARKER_AREA, _MAX_TOTAL_MARKER_AREA / len(strategy))
    return 1 + largest_area * strategy.probabilities / strategy.probabilities.max()
