"""Draws random actions from a finished run's mixed strategies, and prints them as CSV.

Each row is one play of the game, with a column for each coordinate of each player's action.
The players draw independently, so with a given --seed a player's actions are the same with
and without --player. In a game with private types, a player's type comes before its action.
"""

from collections.abc import Sequence

import numpy as np

from sisams_tf.commands.common import CommandParser, cli_command, reconfigure_stdout
from sisams_tf.core.errors import InputError, require_integer
from sisams_tf.core.spaces import Array
from sisams_tf.core.spaces.kinds import to_file_values
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.escaping import format_csv
from sisams_tf.outputs.solution import Solution, read_strategies, require_independent_strategies
from sisams_tf.private_types.policy import Policy

# This many rows are drawn and printed at a time, so that memory does not grow with --count.
_ROWS_PER_BATCH = 10_000


@cli_command
def main(argv: Sequence[str] | None) -> int:
    """Runs the command with the arguments `argv`, and returns its exit code."""
    parser = CommandParser("sample", __doc__)
    parser.add_run_argument()
    parser.add_argument("--count", type=int, default=10, help="how many plays (default: 10)")
    parser.add_argument("--player", type=int, help="only this player, counted from 0")
    parser.add_argument("--seed", type=int, help="repeat the same draws (default: unpredictable)")
    args = parser.parse(argv)
    count = require_integer("count", args.count, minimum=1)

    strategies = read_strategies(args.run)
    if args.player not in (None, *range(len(strategies))):
        raise InputError(f"There is no player {args.player}; choose from 0 to {len(strategies) - 1}.")
    if args.player is None:
        require_independent_strategies(args.run)
    players = range(len(strategies)) if args.player is None else [args.player]
    seed = None if args.seed is None else require_integer("seed", args.seed, minimum=0)
    *player_rngs, state_rng = np.random.default_rng(seed).spawn(len(strategies) + 1)
    prior = Solution.load(args.run).prior if any(isinstance(strategy, Policy) for strategy in strategies) else None

    header = [name for player in players for name in _column_names(player, strategies[player])]
    # The output is UTF-8, as the package's CSV files are, so that no character of an action's label is lost.
    reconfigure_stdout(encoding="utf-8")
    print(format_csv([header]), end="")
    for first_row in range(0, count, _ROWS_PER_BATCH):
        batch_size = min(_ROWS_PER_BATCH, count - first_row)
        states = prior.state.quantile(state_rng.random(batch_size), np.zeros(())) if prior else np.zeros(batch_size)
        actions_by_player = [_draw_cells(strategies[player], states, player_rngs[player]) for player in players]
        plays = zip(*actions_by_player, strict=True)
        rows = [[cell for action in play for cell in action] for play in plays]
        print(format_csv(rows), end="")
    return 0


def _column_names(player: int, strategy: Strategy | Policy) -> list[str]:
    """Returns a name such as "player_0" for an action that is a number, or "player_0_0" and so on for a vector."""
    if isinstance(strategy, Policy):
        return [f"type_{player}", *_column_names(player, strategy.action_distribution)]
    has_vector_actions = strategy.actions.ndim > 1
    if has_vector_actions:
        return [f"player_{player}_{coordinate}" for coordinate in range(strategy.points.shape[1])]
    return [f"player_{player}"]


def _draw_cells(strategy: Strategy | Policy, states: Array, rng: np.random.Generator) -> list[list[str | int | float]]:
    """Returns a random action in each of `[count]` states, after the type if there is one, as lists of CSV cells."""
    if isinstance(strategy, Strategy):
        actions = strategy.sample(len(states), rng).reshape(len(states), -1).tolist()
        return [to_file_values(strategy.kinds, action) for action in actions]
    distribution = strategy.marginal.distribution
    positions = distribution.quantile(rng.random(len(states)), states).tolist()
    values = distribution.stored_values
    types = [values[min(int(position), len(values) - 1)] for position in positions] if values else positions
    actions = strategy.sample(types, rng).reshape(len(states), -1).tolist()
    return [[value, *to_file_values(strategy.kinds, action)] for value, action in zip(types, actions, strict=True)]
