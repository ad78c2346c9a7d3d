"""Pictures of strategies, and of what every deviation from them would earn."""

import io
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from sisams_tf.core.spaces import Array, Ball, Simplex, Space, Sphere
from sisams_tf.metagame.cumulative import Cumulative, as_atoms
from sisams_tf.metagame.strategy import Profile, Strategy, has_stretches
from sisams_tf.outputs.report import counted

if TYPE_CHECKING:  # drawing a stored solution needs no TensorFlow
    from sisams_tf.evaluation.regret import Evaluation
    from sisams_tf.metagame.oracle import Oracle

_MOST_PANELS, _MOST_MARGINALS = 12, 10
_SHOWN = 0.9
"""The share of the probability whose density must fit in the panel. The rest may have no limit."""
_TRIANGLE = np.array([[0, 0], [1, 0], [0.5, math.sqrt(3) / 2]])


class Picture(Figure):
    """A figure that a notebook shows by itself, and that needs neither pyplot nor a screen."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    _repr_png_ = png


def strategies_figure(
    spaces: Sequence[Space], profile: Profile, exact_cdf: Callable[[int, Array], Array] | None = None
) -> Picture:
    """A panel for each strategy. Where atoms are dots, area shows probability."""

    def draw(axes: Any, player: int) -> None:
        strategy = profile[player]
        space = spaces[player].window((atoms := as_atoms(strategy)).points, atoms.probabilities)
        if space.dim == 1:
            grid = _line(space, 400)[:, 0]
            _cdf(axes, strategy, 0, grid[[0, -1]], label="solution")
            if strategy.has_stretches:
                _density(axes.twinx(), Cumulative(strategy))
            if exact_cdf:
                axes.plot(grid, exact_cdf(player, grid), "k--", linewidth=1, label="exact")
                axes.legend(loc="upper left")
            axes.set(
                xlim=grid[[0, -1]] + space.widths * [-0.03, 0.03], xlabel="action", ylabel="cumulative probability"
            )
        elif _is_flat(space):
            _outline(axes, space)
            _dots(axes, space, strategy, "tab:blue")
        else:
            for coordinate in range(min(space.dim, _MOST_MARGINALS)):
                _cdf(
                    axes,
                    strategy,
                    coordinate,
                    [strategy.points.min(), strategy.points.max()],
                    label=f"action[{coordinate}]",
                    linewidth=1,
                )
            axes.legend(fontsize="x-small", ncols=2)
            axes.set(xlabel="coordinate's value", ylabel="cumulative probability")

    return _panels(len(spaces), profile, draw)


def deviations_figure(oracle: "Oracle", profile: Profile, graded: "Evaluation") -> Picture:
    """What each action gains over the player's value. At an equilibrium that is 0 at the atoms, and no more."""

    def draw(axes: Any, player: int) -> None:
        strategy, space = profile[player], oracle.windows(profile)[player]
        payoffs, rng = _payoffs(oracle, profile, player, graded), np.random.default_rng(0)
        at_atoms, best = payoffs(strategy.points), graded.deviations[player].reshape(1, -1)
        value = graded.values[player] if strategy.has_stretches else at_atoms @ strategy.probabilities
        trials = np.vstack([best, _line(space, 1000) if space.dim == 1 else space.cover(rng, 6000)])
        gains = payoffs(trials) - value
        if _is_flat(space) and not isinstance(space, Sphere):
            lowest = min(np.quantile(gains, 0.3), -1e-12)
            levels = np.linspace(lowest, max(gains.max(), 0) - 1e-3 * lowest, 25)
            filled = axes.tricontourf(*_flatten(space, trials).T, gains, levels, cmap="viridis", extend="min")
            ticks, label = np.linspace(lowest, 0, 5), f"gain from deviating (best: {gains[0]:+.1e})"
            axes.figure.colorbar(filled, ax=axes, label=label, shrink=0.8, ticks=ticks, format="%.2g")
            _outline(axes, space)
            _dots(axes, space, strategy, "tab:red")
            return
        circle = isinstance(space, Sphere) and space.dim == 2

        def position(points: Array) -> Array:
            return np.arctan2(points[:, 1], points[:, 0]) if circle else points[:, 0]

        order = np.argsort(position(trials))
        axes.plot(position(trials)[order], gains[order], "-" if space.dim == 1 or circle else ",", label="deviations")
        label = "pieces' middles" if strategy.has_stretches else "atoms"
        axes.scatter(position(strategy.points), at_atoms - value, _areas(strategy), "tab:red", zorder=3, label=label)
        axes.plot(position(best), gains[:1], "kx", zorder=4, label=f"best: {gains[0]:+.1e}")
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.set(xlabel="angle" if circle else "action" + "[0]" * (space.dim > 1), ylabel="gain from deviating")
        axes.legend(fontsize="small")

    return _panels(oracle.survey.game.players, profile, draw)


def _payoffs(oracle: "Oracle", profile: Profile, player: int, graded: "Evaluation") -> Callable[[Array], Array]:
    from sisams_tf.evaluation.stretches import Integration

    if not has_stretches(profile):
        return oracle.landscape(player, profile).values
    integration = Integration(oracle, profile, player, graded.payoff_ranges[player], is_thorough=True)
    return lambda points: integration.payoffs(points.ravel())


def _panels(players: int, profile: Profile, draw: Callable[[Any, int], None]) -> Picture:
    count = min(len(profile), _MOST_PANELS)
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(4.4 * columns, 3.7 * rows), layout="constrained")
    for player in range(count):
        axes = figure.add_subplot(rows, columns, player + 1)
        who = f"player {player}" if len(profile) == players else "every player"
        axes.set_title(f"{who}: {counted(profile[player])}", pad=14)
        draw(axes, player)
    return figure


def _line(space: Space, count: int) -> Array:
    middle = space.from_cube(np.array([[0.5]])) * (not isinstance(space, Ball))
    return space.project(middle + space.widths * np.linspace(-0.5, 0.5, count)[:, None])


def _cdf(axes: Any, strategy: Strategy, coordinate: int, ends: Any, **style: Any) -> None:
    spreads = strategy.spreads.reshape(len(strategy), -1)[:, coordinate]
    whole = Cumulative(Strategy(strategy.points[:, coordinate], strategy.probabilities, spreads))
    places = [min(ends[0], whole.knots[0]), *whole.knots.repeat(2), max(ends[1], whole.knots[-1])]
    axes.plot(places, [0, *np.column_stack([whole.before, whole.after]).ravel(), 1], **style)


def _density(axes: Any, whole: Cumulative) -> None:
    densities = whole.masses / np.diff(whole.knots)
    axes.stairs(densities, whole.knots, fill=True, color="tab:orange", alpha=0.25)
    tall = np.quantile(densities, _SHOWN, weights=whole.masses, method="inverted_cdf")
    axes.set(ylabel="density (shaded)", ylim=(0, 1.5 * tall))


def _is_flat(space: Space) -> bool:
    return space.dim == (3 if isinstance(space, Simplex) else 2)


def _flatten(space: Space, points: Array) -> Array:
    return points / space.total @ _TRIANGLE if isinstance(space, Simplex) else points


def _outline(axes: Any, space: Space) -> None:
    if isinstance(space, Simplex):
        axes.fill(*_TRIANGLE.T, fill=False, linewidth=1)
        for field, corner in enumerate(_TRIANGLE):
            axes.text(*corner + [0, 0.03 if field == 2 else -0.04], f"all on {field}", ha="center", va="center", size=8)
        axes.set_aspect("equal")
        axes.set_axis_off()
    elif isinstance(space, Sphere | Ball):
        angles = np.linspace(0, 2 * np.pi, 200)
        axes.plot(np.cos(angles), np.sin(angles), "k", linewidth=1)
        axes.set_aspect("equal")
    else:
        low, high = space.from_cube(np.array([[-0.03] * 2, [1.03] * 2]))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="action[0]", ylabel="action[1]")


def _areas(strategy: Strategy) -> Array:
    return 1 + min(120, 3000 / len(strategy)) * strategy.probabilities / strategy.probabilities.max()


def _dots(axes: Any, space: Space, strategy: Strategy, colour: str) -> None:
    axes.scatter(*_flatten(space, strategy.points).T, _areas(strategy), colour, alpha=0.75, linewidths=0, clip_on=False)
