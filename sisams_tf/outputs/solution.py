"""Defines `Solution`, the result of `solve`, and reads and writes the files that hold strategies.

A solution file is strict JSON. Its top level describes the whole solve, and its list "players" has each player's
strategy, value and regret. It holds no times, so equal runs give equal files, and a number that is infinite or unknown
is stored as null. `Solution.save` and `Solution.load` write and read it.

`read_strategies` reads only the strategies. It serves `evaluate`, the `start` of a solve, and the commands, and also
takes files that a user has made: JSON with nothing but actions and probabilities, or a CSV table (see `atoms_csv.py`).

In these files, "spreads" are the half-widths of uniform segments, which are intervals played with constant density.
"kinds" says what each coordinate of a discrete action holds. For one that is an index into labels, it lists the labels.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.lazy import graphs, plots
from sisams_tf.core.parameters import Parameters
from sisams_tf.core.spaces import Box, Space
from sisams_tf.core.spaces.kinds import is_labelled, label_text, to_storage_dtype
from sisams_tf.core.timing import Timing
from sisams_tf.evaluation.outcomes import expected_outcome, with_multipliers
from sisams_tf.metagame.strategy import Strategy, has_segments
from sisams_tf.metagame.user_strategies import parse_strategy
from sisams_tf.outputs.atoms_csv import AtomsTable, find_atoms_table, parse_atoms_table
from sisams_tf.outputs.equilibrium_path import Branch, EquilibriumPath
from sisams_tf.outputs.files import PathLike, decode_text_file, read_json, require_known_format, write_json
from sisams_tf.outputs.policy_files import parse_policy, policy_document, strategy_document
from sisams_tf.outputs.solution_data import SolutionData
from sisams_tf.outputs.solution_report import format_solution
from sisams_tf.private_types.expectation import expected_outcome_over_types
from sisams_tf.private_types.policy import Policy, action_distributions
from sisams_tf.private_types.prior import Prior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The newest format of a solution file. `Solution._oldest_format_version` shows what each format added.
FORMAT_VERSION = 7
SOLUTION_FILE_NAME = "solution.json"  # in a run's folder
# The attributes that are arrays over the players, and the key of each in one player's part of the file.
_PLAYER_KEY_BY_FIELD = {
    "values": "value",
    "regrets": "regret",
    "value_errors": "value_error",
    "regret_errors": "regret_error",
    "payoff_ranges": "payoff_range",
    "regret_bounds": "regret_bound",
}
# The keys that a player's part of a file may lack, and the values that they then take.
_PLAYER_DEFAULTS = {"value_error": 0, "regret_error": 0, "payoff_range": 0, "regret_bound": None}
# The attributes that are stored under their own names at the top level of the file.
_SUMMARY_FIELDS = (
    "converged",
    "stop_reason",
    "advice",
    "tolerance",
    "method",
    "iterations",
    "metagame_exploitability",
)
_OPTIONAL_SUMMARY_FIELDS = ("remarks", "unproved_reason")  # written only if they are not empty
# What labels in other encodings look like when read as Windows-1252. The four alternatives are, in order:
# - three non-ASCII characters in a row, as in "Ìèð", which is a Russian word in Windows-1251;
# - a label of just two such characters, as in "Äà", which is another;
# - a two-byte sequence of UTF-8, as in "cafÃ©" for "café";
# - a control character, as from the byte 0x81, which is "ü" in DOS code pages.
_GARBLED_TEXT = re.compile(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$|[\xc2-\xc5][^\x00-\x7f\xc0-\xff]|[\x80-\x9f]")
_PLOT_MARGIN = 0.1  # the room around a support whose space is not known, as a fraction of the support's width


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionData):
    """A strategy for each player, with a measure of how near this profile is to a Nash equilibrium.

    `solve` returns one. Check `converged` before you rely on it, or print it for a full report. Its attributes cannot
    be assigned to. `values`, `regrets`, `regret_bounds`, `payoff_ranges` and the two arrays of errors have an entry for
    each player, in payoff units.

    Attributes:
        strategies: A `Strategy` for each player. In a game with stages they describe play on the equilibrium path, and
            an action of a player who moves twice is its first move followed by its second. A player with a private
            type has a `Policy`, and its value and regret are means over its types.
        values: Each player's expected payoff.
        regrets: The most that each player was found to gain by deviating to any action of the full game. It comes from
            a fresh search, which the solver did not train against. A search can miss a deviation, so this is a lower
            bound on the true regret, up to `regret_errors`.
        deviations: For each player, the action that gains its regret. With private types, it is that of the worst type.
        worst_type_regrets: The largest gain that was found for any one type of each player. In a game without private
            types it equals `regrets`.
        worst_types: The types that have those gains. It is empty if the game has no types.
        exploitability: The sum of the regrets.
        metagame_exploitability: The same sum if each player may deviate only among its own atoms (the actions in its
            support). It can be 0 for a profile that is far from equilibrium.
        payoff_ranges: Each player's highest payoff less its lowest, over the region where best responses lie. It is
            reduced if it is out of proportion to how much the payoff varies around this profile. The tolerance is a
            fraction of it, so that convergence does not depend on the units of the payoffs.
        value_errors: The errors of `values`. They are standard errors if payoffs were sampled, and errors of numerical
            integration if strategies have uniform segments (intervals played with constant density). Where many players
            mix, payoffs may come from a low-rank approximation (a tensor train), and they are then its errors.
            Otherwise they are 0.
        regret_errors: The errors of `regrets`, in the same sense.
        converged: The verdict. It is true if the final verification, which is the search behind `regrets`, ran to its
            end, and found each regret plus three times its error to be at most `tolerance` times that player's payoff
            range. With constraints the profile must also be feasible. With shared ones it must be a variational
            equilibrium, at which all players have the same multipliers for them.
        tolerance: The tolerance that was used. If you set none, it may be looser than 1e-6, and `remarks` says why.
        proved: Whether the solution is converged and `regret_bounds` are within the tolerance too.
        regret_bounds: Proved upper bounds on the regrets, with `inf` where there is none.
        unproved_reason: Why a bound is missing or loose, if one is.
        remarks: What you must know about the verdict. For example, a looser tolerance was used, the verification was
            cut short, or the equilibrium is trivial because all players are deep in a region where the utility returns
            a constant penalty, which none can leave alone.
        stop_reason: Why the run ended: `"tolerance"`, `"time_limit"`, `"steps"`, `"stall"` or `"interrupted"`.
        advice: The likely remedy, if the solution is not converged.
        equilibria: The distinct equilibria that were found, each a converged `Solution`. With `trials=k` there are up
            to `k`.
        violation: The largest violation of a constraint, in that constraint's units, or 0 if there is none.
        multipliers: For each shared constraint, its Lagrange multipliers (shadow prices), in the shape of its
            function's result. Each player's action is stationary for its payoff minus the multipliers times those
            functions, so at an upper bound they are 0 or more.
        binding: A dict for each constraint that binds, or `None` if the game has no constraints. A dict has the
            constraint's number as `constraint`, and its bound as `at_most`, `at_least` or `equal`. Where they apply, it
            also has `player` (for a player's own constraint), `entry` (the position in a function's array of results),
            `index` (the same position in a matrix), `price` (the multiplier) and `probability` (how often it binds
            under a mixed strategy).
        parameters: The values of the game's parameters, as a read-only mapping.
        method: The method that was used. `"paper"` is SISAMS, Martin and Sandholm's gradient method on the atoms and
            their probabilities, as published. `"auto"` combines a variant of it with other methods that suit the game.
        iterations: The number of SISAMS steps, plus one for each time that another method refined the profile.
        seconds: The time spent solving, without the final check. It is not saved, so that equal runs give equal files.
        notices: What was noticed about the game, such as an undeclared jump, followed by the remarks. Notices are also
            sent to the `sisams_tf` logger. They are not saved.
        spaces: The players' action spaces, which `plot` and `expect` use. They are not saved.
        equilibrium_path: For a game with stages, the package's record of the play in each stage, which `after` and
            `expect` read. It is `None` for any other game.
        prior: For a game with private types, the package's tables of their distributions, which `expect` reads.

    Examples:
        >>> import sisams_tf as st
        >>> solution = st.solve(st.Game.from_tables([[3, -1], [-1, 1]]))  # a zero-sum game
        >>> solution.converged, solution.stop_reason
        (True, 'tolerance')
        >>> solution.strategies[0].probabilities.round(3), solution.values.round(3)
        (array([0.333, 0.667]), array([ 0.333, -0.333]))
    """

    def expect(self, outcome: Callable[..., Any]) -> Any:
        """Returns the mean of a function of the actions, such as revenue, when everyone plays these strategies.

        The mean is an exact sum over the profiles of atoms. If a strategy has uniform segments, the function has a
        `seed` argument, or there are more than 131,072 profiles, it is the mean of 65,536 quasi-random samples.

        In a game with private types, the mean is also over the types and the state, and the function may name `types`
        and `state`. It is then an integral, good to about eight digits for two or three players, and otherwise to four.

        Args:
            outcome: A function that is written like a utility. It takes one action for each player, and then those of
                the game's parameters that it names. It returns a number or an array. If the game has shared
                constraints, it may also have an argument named `multipliers`, which gets the solution's.

        Returns:
            A float, or an array in the shape of the function's result.

        Raises:
            InputError: `outcome` is not a function, or is undefined at actions that are played.

        Examples:
            >>> import sisams_tf as st
            >>> def profits(x, y, tax):
            ...     return (90 - tax - x - y) * x, (90 - tax - x - y) * y
            >>> solution = st.solve(st.Game([(0, 100)] * 2, profits, parameters={"tax": 15}))
            >>> round(solution.expect(lambda x, y, tax: tax * (x + y)), 2)
            750.0
        """
        outcome = with_multipliers(outcome, self.multipliers, self.parameters)
        if self.prior:
            return expected_outcome_over_types(outcome, self.strategies, self.spaces, self.prior, self.parameters)
        if self.equilibrium_path:
            return self.equilibrium_path.expect(outcome, self.parameters)
        return expected_outcome(outcome, self.strategies, self.spaces, self.parameters)

    def after(self, *actions: Any) -> "Solution":
        """Returns the equilibrium of the second stage after any actions in the first, whether played or not.

        Args:
            *actions: An action for each player who moves in the first stage, in the players' order. A commitment to a
                mixed strategy is a list with the probability of each action, a dict from labels to their probabilities,
                or a `Strategy`.

        Returns:
            The solution of a game whose players are those who move in the second stage, numbered from 0 in their order.

        Raises:
            InputError: The game has no stages, or an action is not in its player's space. A solution that was loaded
                from a file has no game to solve, so it also refuses any actions that are not played.

        Examples:
            >>> import sisams_tf as st
            >>> duopoly = st.Game([(0, 100)] * 2, lambda x, y: ((90 - x - y) * x, (90 - x - y) * y))
            >>> st.solve(duopoly.led_by(0)).after(10).strategies[0].actions.round(3)
            array([40.])
        """
        if not self.equilibrium_path:
            raise InputError("This game has no stages; make one that has with game.led_by or Game.in_stages.")
        solution: Solution = self.equilibrium_path.after(actions)
        return solution

    def save(self, path: PathLike) -> None:
        """Writes the solution as a JSON file, which `Solution.load`, `evaluate` and the commands can read.

        The file is written completely or not at all. It leaves out `seconds`, `notices` and `spaces`.

        Args:
            path: The local file to create or replace. Missing folders are created.

        Raises:
            InputError: `path` is a URL.
            OSError: The file cannot be written. Any earlier file is unchanged.

        Examples:
            >>> import os, tempfile
            >>> import sisams_tf as st
            >>> solution = st.solve(st.Game.from_tables([[3, -1], [-1, 1]]))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     solution.save(f"{folder}/solution.json")
            ...     os.listdir(folder)
            ['solution.json']
        """
        write_json(path, {"format_version": self._oldest_format_version(), **self._to_document()})

    @classmethod
    def load(cls, path: PathLike) -> "Solution":
        """Reads a solution that this version of the package, or an earlier one, has saved.

        Args:
            path: A solution file, or a run's folder, which holds one as `solution.json`.

        Returns:
            The solution. Its `notices` and `spaces` are empty and its `seconds` is 0, because they are not saved.

        Raises:
            InputError: The file cannot be read, is not a complete solution, or has a newer format.

        Examples:
            >>> import tempfile
            >>> import sisams_tf as st
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     st.solve(st.Game.from_tables([[3, -1], [-1, 1]])).save(f"{folder}/solution.json")
            ...     solution = st.Solution.load(folder)
            >>> solution.converged, solution.values.round(3)
            (True, array([ 0.333, -0.333]))
        """
        path, document = _read_document(path)
        try:
            return cls._from_document(document, path)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is not a complete solution ({error} is missing or wrong); "
                "if it holds only strategies, pass it to evaluate."
            ) from None

    def export(self, export_dir: PathLike, serving_path: str | None = None) -> int:
        """Writes each player's strategy as a sampler for TensorFlow Serving.

        A sampler is a SavedModel that maps a batch of seeds to actions drawn from the strategy. That of a player with
        a private type also takes a batch of types. It loads without this
        package. Each call adds a new version for all players, in `export_dir/player_i/VERSION`, and writes the
        server's `models.config`. Older versions are kept.

        Args:
            export_dir: A local folder, or any URL that `tf.io.gfile` supports, given as a string.
            serving_path: `export_dir` as the server will see it, if that differs, as it does in a container.

        Returns:
            The number of the new version.

        Raises:
            InputError: `serving_path` is not valid, or the URL cannot be used. A game with stages is also refused if
                its second stage depends on the first movers' random choices, since separate samplers cannot play that.
            OSError: The samplers cannot be written.

        Examples:
            >>> import tempfile
            >>> import sisams_tf as st
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     st.solve(st.Game.from_tables([[3, -1], [-1, 1]])).export(folder)
            1
        """
        if self.equilibrium_path:
            self.equilibrium_path.require_independent_strategies()
        return graphs.export_samplers(self.strategies, export_dir, serving_path)

    def plot(self) -> "Figure":
        """Plots the strategies, with a panel for each of the first 12 players.

        Discrete actions are drawn as bars, and a number as its cumulative distribution, with any density. Actions in a
        plane are dots whose areas show their probabilities. Other vectors get a distribution for each coordinate.
        A player with a private type has its action drawn against its type.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Examples:
            >>> import sisams_tf as st
            >>> figure = st.solve(st.Game.from_tables([[3, -1], [-1, 1]])).plot()
            >>> [axes.get_title() for axes in figure.axes]
            ['player 0: 2 atoms', 'player 1: 2 atoms']
        """
        spaces = self.spaces or [_box_around_support(strategy) for strategy in action_distributions(self.strategies)]
        return plots.strategies_figure(spaces, self.strategies)

    def _oldest_format_version(self) -> int:
        """Returns the oldest format that can hold this solution, so that as many releases as possible can read it."""
        if self.prior:
            return 7
        if self.equilibrium_path:
            return 6
        if self.parameters:
            return 5
        if any(strategy.kinds for strategy in self.strategies):  # some action is discrete
            return 4
        if self.binding is not None:  # the game has constraints
            return 3
        if any(has_segments(solution.strategies) for solution in (self, *self.equilibria)):
            return 2
        return 1

    def _to_document(self) -> dict[str, Any]:
        """Returns the contents of the solution file, apart from its format version."""
        players = [self._player_document(player) for player in range(len(self.strategies))]
        document = {key: _none_if_not_finite(getattr(self, key)) for key in ("exploitability", "proved")}
        document |= {key: _none_if_not_finite(getattr(self, key)) for key in _SUMMARY_FIELDS}
        document |= {key: getattr(self, key) for key in _OPTIONAL_SUMMARY_FIELDS if getattr(self, key)}
        if self.binding is not None:
            document["violation"] = _none_if_not_finite(self.violation)
            document["multipliers"] = [multiplier.tolist() for multiplier in self.multipliers]
            document["binding"] = self.binding
        if self.parameters:
            document["parameters"] = self.parameters.to_json_dict()
        document["players"] = players
        if self.equilibrium_path:
            document["stages"] = _path_document(self.equilibrium_path)
        if self.prior:
            document["prior"] = self.prior.to_json_dict()
        if len(self.equilibria) > 1:
            document["equilibria"] = [equilibrium._to_document() for equilibrium in self.equilibria]
        return document

    def _player_document(self, player: int) -> dict[str, Any]:
        """Returns one player's part of the solution file."""
        strategy = self.strategies[player]
        if isinstance(strategy, Policy):
            document = policy_document(strategy)
        else:
            document = strategy_document(
                strategy, strategy.has_stretches if self.prior else has_segments(self.strategies)
            )
        for field, key in _PLAYER_KEY_BY_FIELD.items():
            document[key] = _none_if_not_finite(float(getattr(self, field)[player]))
        document["deviation"] = self.deviations[player].tolist()
        if self.worst_types:
            worst_type = self.worst_types[player]
            document["worst_type"] = (
                worst_type if isinstance(worst_type, int | float | None) else label_text(worst_type)
            )
            document["worst_type_regret"] = _none_if_not_finite(float(self.worst_type_regrets[player]))
        return document

    @classmethod
    def _from_document(cls, document: dict[str, Any], path: Path) -> "Solution":
        """Builds a solution from the contents of a solution file. `path` is for error messages."""
        strategies = _parse_strategies(document, path)
        players = document["players"]
        arrays: dict[str, Any] = {
            field: np.array([(_PLAYER_DEFAULTS | player)[key] for player in players], float)
            for field, key in _PLAYER_KEY_BY_FIELD.items()
        }
        deviations = [
            to_storage_dtype(strategy.kinds, np.array(player.get("deviation", []), float))
            for player, strategy in zip(players, strategies, strict=True)
        ]
        for field in ("regrets", "regret_bounds"):  # NumPy has read null as NaN, but here it stands for infinity
            arrays[field][np.isnan(arrays[field])] = np.inf
        if "prior" in document:
            arrays["prior"] = _parse_prior(document, path)
        if "worst_type" in players[0]:
            arrays["worst_types"] = [player["worst_type"] for player in players]
            arrays["worst_type_regrets"] = np.nan_to_num(
                np.array([player["worst_type_regret"] for player in players], float), nan=np.inf
            )
        play = _parse_path(document["stages"], path) if "stages" in document else None
        solution = cls(strategies, deviations=deviations, equilibrium_path=play, **arrays, **_parse_summary(document))
        equilibria = [cls._from_document(equilibrium, path) for equilibrium in document.get("equilibria", ())]
        if not equilibria:
            # A file lists its equilibria only if there are several. Otherwise there is one if it is converged, or none.
            # The product raises TypeError for a "converged" such as null or "no", so that `load` refuses the file.
            equilibria = [solution] * solution.converged
        return dataclasses.replace(solution, equilibria=equilibria)

    def __repr__(self) -> str:
        return format_solution(self)


def _path_document(play: EquilibriumPath) -> dict[str, Any]:
    """Returns the part of a solution file that says who moves when, and what is played on each branch of the path."""
    branches = [
        {
            "probability": branch.probability,
            "first_stage": {"players": list(map(strategy_document, branch.first_stage))},
            "second_stage": branch.second_stage._to_document(),
        }
        for branch in play.branches
    ]
    return {"timing": play.timing.to_json_dict(), "branches": branches}


def _parse_path(document: dict[str, Any], path: Path) -> EquilibriumPath:
    """Inverts `_path_document`. `path` is the file's, for error messages."""
    branches = [
        Branch(
            float(branch["probability"]),
            _parse_strategies(branch["first_stage"], path),
            Solution._from_document(branch["second_stage"], path),
        )
        for branch in document["branches"]
    ]
    return EquilibriumPath(Timing.from_json_dict(document["timing"]), branches)


def load_if_staged(path: PathLike) -> Solution | None:
    """Returns the solution in a file or a run's folder if it belongs to a game with stages, and otherwise None."""
    path = _resolve_file(path)
    if _find_table(decode_text_file(path).text, path) is not None:
        return None
    _, document = _read_document(path)
    return Solution.load(path) if "stages" in document else None


def require_independent_strategies(path: PathLike) -> None:
    """Raises `InputError` if the file holds a game with stages whose players cannot draw their actions separately."""
    solution = load_if_staged(path)
    if solution and solution.equilibrium_path:
        solution.equilibrium_path.require_independent_strategies()


def _none_if_not_finite(value: Any) -> Any:
    """Replaces an infinite or NaN float by None, because strict JSON has no such numbers."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _box_around_support(strategy: Strategy) -> Box:
    """Returns a box a little larger than the support, in which to plot a loaded solution, since that has no spaces."""
    low = (strategy.actions - strategy.spreads).min(axis=0)
    high = (strategy.actions + strategy.spreads).max(axis=0)
    # A coordinate with only one value has no width, so its magnitude, or 1, takes the place of that.
    margin = _PLOT_MARGIN * np.where(high > low, high - low, np.maximum(np.abs(high), 1))
    return Box(low - margin, high + margin)


def _resolve_file(path: PathLike) -> Path:
    """Returns the solution file in a run's folder, or `path` itself if it is not a folder."""
    return Path(path) / SOLUTION_FILE_NAME if Path(path).is_dir() else Path(path)


def _read_document(path: PathLike) -> tuple[Path, Any]:
    """Returns the path of the JSON file and its contents, after checking the format version."""
    path = _resolve_file(path)
    document = read_json(path)
    if not isinstance(document, dict):  # a file that was typed by hand may be just the list of strategies
        document = {"players": document}
    require_known_format(path, document.get("format_version", 1), FORMAT_VERSION)
    return path, document


def _parse_strategies(document: dict[str, Any], path: Path) -> list[Any]:
    players = document.get("players")
    if not isinstance(players, list) or not players:
        raise InputError(f'{path}: "players" must be a list with each player\'s actions and probabilities.')
    marginals = _parse_prior(document, path).marginals if "prior" in document else []
    typed = {index: marginal for index, marginal in enumerate(marginals) if marginal.distribution.has_type}
    fields = [f"{path}: players[{index}]" for index in range(len(players))]
    return [
        parse_policy(player, typed[index], fields[index]) if index in typed else parse_strategy(player, fields[index])
        for index, player in enumerate(players)
    ]


def _parse_prior(document: dict[str, Any], path: Path) -> Prior:
    try:
        prior = Prior.from_json_dict(document["prior"])
        if len(prior.marginals) != len(document["players"]):
            raise ValueError("it is for another number of players")
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} has a damaged prior ({error}); use a file that Solution.save wrote.") from None
    return prior


def _parse_summary(document: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields of a `Solution` that describe the whole solve, from the top level of its file."""
    fields = {key: document[key] for key in (*_SUMMARY_FIELDS, *_OPTIONAL_SUMMARY_FIELDS) if key in document}
    if fields.get("metagame_exploitability", 0) is None:
        fields["metagame_exploitability"] = math.inf
    fields["parameters"] = Parameters(document.get("parameters", {}))
    if "binding" in document:
        fields["violation"] = math.inf if document["violation"] is None else document["violation"]
        fields["multipliers"] = [np.array(multiplier, float) for multiplier in document["multipliers"]]
        fields["binding"] = document["binding"]
    return fields


def read_strategies(path: PathLike, spaces: Sequence[Space] = ()) -> list[Any]:
    """Reads a `Strategy` for each player from a file, or a `Policy` for a player with a private type.

    A file that is not Unicode is read as Windows-1252. That guess can change only the labels, so a label that depends
    on it causes a warning, or an error if it looks garbled.

    Args:
        path: A solution file, a run's folder, a JSON file with only the strategies, or a CSV table of atoms.
        spaces: The players' action spaces, if the game is known. They say which cells of a table are labels.

    Raises:
        InputError: The file cannot be read, or does not hold valid strategies.
    """
    path = _resolve_file(path)
    text, is_unicode = decode_text_file(path)
    encoding_note = f"{path} is not UTF-8, so its encoding was taken to be Windows-1252"
    try:
        strategies = _parse_strategy_file(text, path, spaces)
    except InputError as error:
        # The encoding can be to blame only if the error quotes some text from the file that is not ASCII.
        if is_unicode or str(error).replace(str(path), "").isascii():
            raise
        raise InputError(f"{error} {encoding_note}; if that is wrong, save it as UTF-8.") from None
    if not is_unicode:
        _check_guessed_labels(strategies, spaces, encoding_note)
    return strategies


def _check_guessed_labels(strategies: Sequence[Strategy], spaces: Sequence[Space], encoding_note: str) -> None:
    """Warns of labels that a guessed encoding may have changed, and refuses those that look garbled."""
    game_labels = {label for space in spaces for kind in space.kinds if is_labelled(kind) for label in kind}
    file_labels = [label for strategy in strategies for kind in strategy.kinds if is_labelled(kind) for label in kind]
    doubtful_labels = [label for label in file_labels if not (label.isascii() or label in game_labels)]
    for label in doubtful_labels:
        if _GARBLED_TEXT.search(label):
            raise InputError(f"{encoding_note}, which gives the label {label!r}; save it as UTF-8.")
    if doubtful_labels:
        logger.warning(
            f"{encoding_note}, which gives labels such as {doubtful_labels[0]!r}; if that is wrong, save it as UTF-8."
        )


def require_readable_strategies(path: Path) -> None:
    """Raises `InputError` for those mistakes in a strategy file that can be found without the game.

    The commands call this first, because loading a game takes seconds. Only the layout of a CSV table is checked, since
    the meaning of its cells depends on the game.
    """
    path = _resolve_file(path)
    text = decode_text_file(path).text
    if _find_table(text, path) is None:
        _parse_strategy_file(text, path, spaces=())


def _find_table(text: str, path: Path) -> AtomsTable | None:
    """Returns the CSV table in a file's text, or None if there is none or the file's name ends in .json."""
    return None if path.suffix.lower() == ".json" else find_atoms_table(text, path)


def _parse_strategy_file(text: str, path: Path, spaces: Sequence[Space]) -> list[Strategy]:
    """Parses the file `path`, whose contents are `text`, as a CSV table if it holds one, and otherwise as JSON."""
    table = _find_table(text, path)
    if table is not None:
        return parse_atoms_table(table, path, spaces)
    if path.suffix.lower() != ".json" and not text.lstrip().startswith(("{", "[")):
        raise InputError(
            f"{path} is neither JSON nor a table of atoms; give it the header player,probability,action_0."
        )
    _, document = _read_document(path)
    return _parse_strategies(document, path)
