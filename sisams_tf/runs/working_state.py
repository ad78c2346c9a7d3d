"""Converts the solver's working state to and from plain data, which only the very source code that wrote it reads back.

The working state is all that the solver needs in order to go on bit for bit. `checkpoints.py` stores it, and `sweep.py`
stores a hash of a game's formula in the same way. It is written with a signature of the package's source, and ignored
if that differs when it is read. So the state's classes can change freely, in shape or in meaning, with no new file
format and no version number to remember to raise.

A dataclass is encoded as {"class": name, "fields": {...}}. NumPy arrays are left as they are, for the caller to store.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
from pathlib import Path
from typing import Any

from sisams_tf.bayes_nash.regrets import PlayerRegret
from sisams_tf.bayes_nash.solver import BayesianAttempt, BayesianState
from sisams_tf.bayes_nash.splines import Segment, SplineStrategy
from sisams_tf.bayes_nash.verdict import MeasuredProfile
from sisams_tf.best_response.evaluated_actions import BestResponses
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.private_types.curves import Curves
from sisams_tf.solver.attempt import Attempt
from sisams_tf.solver.best_so_far import BestSoFar
from sisams_tf.solver.candidate import Candidate
from sisams_tf.solver.state import SolverState, WorkSpent
from sisams_tf.stages.leader_search import LeaderResponse
from sisams_tf.stages.solver import StagedState
from sisams_tf.stages.subgames import SubgamePolicy
from sisams_tf.stages.verdict import Assessment

# The dataclasses that a working state may hold, by name. Reading a file can build no others.
_SOLVER_CLASSES = (Attempt, BestSoFar, Candidate, Evaluation, BestResponses, WorkSpent, SolverState, Strategy)
_STAGED_SOLVER_CLASSES = (Assessment, LeaderResponse, StagedState, SubgamePolicy)
_BAYESIAN_SOLVER_CLASSES = (
    BayesianAttempt,
    BayesianState,
    Curves,
    MeasuredProfile,
    PlayerRegret,
    Segment,
    SplineStrategy,
)
_CLASSES = {cls.__name__: cls for cls in (*_SOLVER_CLASSES, *_STAGED_SOLVER_CLASSES, *_BAYESIAN_SOLVER_CLASSES)}


@functools.cache
def code_signature() -> str:
    """Returns a hash of the package's source and of the version of Keras, which lays out the model's variables."""
    digest = hashlib.sha256(importlib.metadata.version("keras").encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def encode_working_state(contents: dict[str, Any]) -> dict[str, Any]:
    """Returns the contents as plain data, together with the signature of the code that is running."""
    return {"code": code_signature(), "contents": _encode(contents)}


def decode_working_state(encoded: dict[str, Any] | None) -> dict[str, Any] | None:
    """Inverts `encode_working_state`. It returns None if nothing was stored, or if other code stored it."""
    if not encoded or encoded["code"] != code_signature():
        return None
    return _decode(encoded["contents"])


def _encode(value: Any) -> Any:
    """Replaces each dataclass by a dict, at any depth of dataclasses, dicts and lists."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        listed_class = _CLASSES[type(value).__name__]  # this fails at once for a class that could not be read back
        return {"class": listed_class.__name__, "fields": _encode(fields)}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    return value


def _decode(value: Any) -> Any:
    """Inverts `_encode`."""
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" in value:
        return _CLASSES[value["class"]](**_decode(value["fields"]))
    return {key: _decode(item) for key, item in value.items()}
