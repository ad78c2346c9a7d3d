"""Saves and loads the checkpoints from which a run is resumed. `workdir.py` decides when to write one.

A checkpoint is a numbered NumPy archive, such as 00000007.npz. Its member "document" is JSON, in which each array is
replaced by {"array": name} and stored as the member of that name. The archive's checksums reveal damage, and nothing in
it is pickled.

The document has two parts:

- The stable format is the keys that `_to_document` writes: the game, the settings, the work spent and the profiles
  found. None of them depends on how the solver works, so a later release can go on from them.
- The key "scratch" is outside that format, and holds the solver's working state (see `working_state.py`). It lets the
  same source code go on bit for bit, and any other code ignores it.

The work is counted in "rounds" (calls of one of the solver's methods), "steps" (of its gradient method), "iterations"
(those steps, plus the rounds that refined a profile by other means) and "attempts" (runs from one starting point). The
"successes" are the attempts that ended in an equilibrium.
"""

import contextlib
import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Profile, Strategy
from sisams_tf.outputs.files import require_known_format, write_atomically
from sisams_tf.runs.migrations import checkpoint_from_format_1
from sisams_tf.runs.working_state import decode_working_state, encode_working_state
from sisams_tf.solver.state import StoredResults, WorkSpent

FORMAT_VERSION = 3  # It adds "policies".
FORMAT_VERSION_WITHOUT_POLICIES = 2  # Other checkpoints keep this format, so that older releases can read them.
_MAX_CHECKPOINTS = 3  # files in a folder; the older ones are kept in case the newest is damaged


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The contents of one checkpoint. Only the same code reads `state`, `digest` and `call_seconds`.

    Attributes:
        game: The game's fingerprint, from `resume_checks.game_fingerprint`.
        settings: The settings that must not change when the run is resumed.
        results: The best profile, the equilibria found, and the work spent.
        state: All that the solver needs to go on exactly: a `SolverState`, a `StagedState` or a `BayesianState`.
            It is None if other source code wrote the checkpoint.
        digest: A hash of the utility's formula (the expression traced from its code), to which the regrets and their
            proved bounds in `state` apply. It is None if the utility or a constraint has no formula.
        call_seconds: The measured cost of one call of a black-box utility, from which its budget of calls was made. It
            is 0 for any other utility.
        policies: For a game with private types, each player's best strategy as a list of branches, and otherwise None.
    """

    game: dict[str, Any]
    settings: dict[str, Any]
    results: StoredResults
    state: Any
    digest: str | None = None
    call_seconds: float = 0.0
    policies: list[Any] | None = None


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Writes the next numbered checkpoint, and deletes the oldest ones and any temporary file that a crash left."""
    arrays: dict[str, Any] = {}

    def encode_numpy_value(value: Array | np.generic) -> Any:
        """Returns a NumPy scalar as a Python one. An array is put in `arrays`, and a reference to it is returned."""
        if isinstance(value, np.generic):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}

    text = json.dumps(_to_document(checkpoint), default=encode_numpy_value)
    older_paths = _paths_newest_first(folder)
    number = int(older_paths[0].stem) + 1 if older_paths else 1
    buffer = io.BytesIO()
    np.savez(buffer, document=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_atomically(folder / f"{number:08d}.npz", buffer.getvalue())
    for path in [*older_paths[_MAX_CHECKPOINTS - 1 :], *folder.glob(".*.partial")]:
        path.unlink()


def load_checkpoint(folder: Path) -> Checkpoint | None:
    """Returns the newest checkpoint that is not damaged, or None if the folder has no checkpoints.

    Raises:
        InputError: Every checkpoint is damaged, or a newer release wrote one in a format that this one cannot read.
    """
    paths = _paths_newest_first(folder)
    for path in paths:
        try:
            return _read_checkpoint(path)
        except InputError:
            raise
        except Exception:  # a damaged archive can raise almost any error of zipfile, NumPy or json
            if path != paths[-1]:
                logger.warning(f"The checkpoint {path} is damaged, so the one before it is used.")
    if paths:
        raise InputError(f"Every checkpoint in {folder} is damaged; choose a new workdir to start again.")
    return None


def stored_call_seconds(folder: Path) -> float | None:
    """Returns the cost of a black-box call that the newest readable checkpoint records, or None if it records none.

    A resumed run reuses this cost, because a new measurement could give it another budget of calls. That happens before
    `load_checkpoint` is called, which reports any damage, so damage is ignored here.
    """
    for path in _paths_newest_first(folder):
        with contextlib.suppress(Exception):
            return _read_checkpoint(path).call_seconds or None
    return None


def _paths_newest_first(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob("*.npz") if path.stem.isdecimal()), reverse=True)


def _to_document(checkpoint: Checkpoint) -> dict[str, Any]:
    """Returns the checkpoint's JSON document, with the NumPy arrays still in place."""
    results = checkpoint.results
    working_state = None
    if checkpoint.state is not None:
        working_state = encode_working_state(
            {"state": checkpoint.state, "digest": checkpoint.digest, "call_seconds": checkpoint.call_seconds}
        )
    return {
        **(
            {"format_version": FORMAT_VERSION_WITHOUT_POLICIES}
            if checkpoint.policies is None
            else {"format_version": FORMAT_VERSION, "policies": checkpoint.policies}
        ),
        "game": checkpoint.game,
        "settings": checkpoint.settings,
        "rounds": results.spent.rounds,
        "steps": results.spent.steps,
        "iterations": results.spent.iterations,
        "seconds": results.spent.seconds,
        "attempts": results.attempt_count,
        "successes": results.success_count,
        "best": None if results.best is None else _encode_profile(results.best),
        "equilibria": [_encode_profile(profile) for profile in results.equilibria],
        "scratch": working_state,
    }


def _encode_profile(profile: Profile) -> list[dict[str, Array]]:
    return [
        {"actions": strategy.actions, "probabilities": strategy.probabilities, "spreads": strategy.spreads}
        for strategy in profile
    ]


def _decode_profile(players: list[dict[str, Array]]) -> Profile:
    """Inverts `_encode_profile`. Older checkpoints have no "spreads", the half-widths of uniform segments."""
    return [Strategy(player["actions"], player["probabilities"], player.get("spreads")) for player in players]


def _read_checkpoint(path: Path) -> Checkpoint:
    """Reads one archive, in the present format or an older one."""
    with np.load(io.BytesIO(path.read_bytes())) as archive:

        def resolve_array_reference(item: dict[str, Any]) -> Any:
            return archive[item["array"]] if list(item) == ["array"] else item

        document = json.loads(archive["document"].tobytes(), object_hook=resolve_array_reference)
    require_known_format(path, document["format_version"], FORMAT_VERSION)
    if document["format_version"] == 1:
        document = checkpoint_from_format_1(document)
    working_state = decode_working_state(document["scratch"]) or {"state": None}
    return Checkpoint(
        document["game"],
        document["settings"],
        _decode_results(document),
        policies=document.get("policies"),
        **working_state,
    )


def _decode_results(document: Mapping[str, Any]) -> StoredResults:
    return StoredResults(
        best=None if document["best"] is None else _decode_profile(document["best"]),
        equilibria=[_decode_profile(players) for players in document["equilibria"]],
        attempt_count=document["attempts"],
        success_count=document["successes"],
        spent=WorkSpent(document["rounds"], document["steps"], document["iterations"], document["seconds"]),
    )
