"""Draws the plot command's two figures for a game with private types: the strategies, and each type's regret."""

from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.verdict import verify
from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game
from sisams_tf.outputs.plots import NotebookFigure, draw_player_panels, strategies_figure
from sisams_tf.outputs.policy_plots import label_type_axis
from sisams_tf.private_types.policy import as_curves
from sisams_tf.runs.simultaneous import read_profile
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT


def bayesian_figures(game: Game, run_path: Path) -> tuple[NotebookFigure, NotebookFigure]:
    """Returns the two figures, for the strategies in a file or a run's folder."""
    if game.constraints or game.stochastic:
        raise InputError(
            "Each type's regret cannot be drawn under shared constraints or noise; see strategies.png in the run's "
            "folder, and use python -m sisams_tf.evaluate for the regrets."
        )
    prepared = BayesianGame(game, DEFAULT_TIME_LIMIT)
    strategies = read_profile(game, run_path)
    curves = list(map(as_curves, strategies))
    profile = prepared.with_backend_fallback(lambda: verify(prepared, curves, np.random.default_rng(0)))

    def draw_panel(axes: Any, player: int) -> None:
        regret, marginal = profile.regrets[player], prepared.prior.marginals[player]
        axes.plot(regret.positions, regret.gains, "o" if marginal.is_finite else ".-")
        axes.set(ylabel="gain from the best deviation", title=f"player {player}: mean regret {regret.regret:.2g}")
        label_type_axis(axes, marginal)

    return strategies_figure(game.spaces, strategies), draw_player_panels(game.players, strategies, draw_panel)
