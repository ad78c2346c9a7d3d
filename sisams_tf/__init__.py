"""Computes pure and mixed Nash equilibria of games with continuous or discrete actions.

A user describes a `Game` by an action space for each player and a utility function, and passes it to `solve`, which
returns a `Solution`. `evaluate` measures the regrets of any given strategy profile, and `follow` tracks an equilibrium
as a parameter changes. `sensitivity` differentiates an equilibrium in the parameters, `design` finds the best ones, and
`calibrate` fits them to data. The package is named for its search for mixed strategies, SISAMS: Martin and Sandholm's
"simultaneous incremental support adjustment and metagame solving".

To read the source, start with `core/game.py`, which defines a game, and then `runs/api.py`, whose `solve` leads to
everything else. The SISAMS step is `train_step` in `sisams/model.py`. The other files directly in this folder are the
entry points of the commands, such as `python -m sisams_tf.train`, which are implemented in `commands/`.

Each public name is imported on first use, so that importing the package is quick and touches nothing in TensorFlow.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

# These imports are only for type checkers and editors. At run time, `__getattr__` supplies the same names.
if TYPE_CHECKING:
    from sisams_tf import games as games
    from sisams_tf.calibration.fit import calibrate as calibrate
    from sisams_tf.comparative_statics.derivatives import sensitivity as sensitivity
    from sisams_tf.core.constraint import Constraint as Constraint
    from sisams_tf.core.errors import InputError as InputError
    from sisams_tf.core.game import Game as Game
    from sisams_tf.core.spaces import Ball as Ball
    from sisams_tf.core.spaces import Box as Box
    from sisams_tf.core.spaces import Choice as Choice
    from sisams_tf.core.spaces import Product as Product
    from sisams_tf.core.spaces import Simplex as Simplex
    from sisams_tf.core.spaces import Sphere as Sphere
    from sisams_tf.evaluation.regret import Evaluation as Evaluation
    from sisams_tf.metagame.strategy import Strategy as Strategy
    from sisams_tf.optimal_design.search import design as design
    from sisams_tf.outputs.solution import Solution as Solution
    from sisams_tf.private_types.policy import Policy as Policy
    from sisams_tf.runs.api import evaluate as evaluate
    from sisams_tf.runs.api import solve as solve
    from sisams_tf.runs.config import make_config as make_config
    from sisams_tf.runs.following import follow as follow
    from sisams_tf.sisams.model import SISAMS as SISAMS

__version__ = "0.1.0"

# The module that defines each public name, relative to this package.
_MODULE_BY_NAME = {
    "Ball": "core.spaces",
    "Box": "core.spaces",
    "Choice": "core.spaces",
    "Constraint": "core.constraint",
    "Evaluation": "evaluation.regret",
    "Game": "core.game",
    "InputError": "core.errors",
    "Policy": "private_types.policy",
    "Product": "core.spaces",
    "SISAMS": "sisams.model",
    "Simplex": "core.spaces",
    "Solution": "outputs.solution",
    "Sphere": "core.spaces",
    "Strategy": "metagame.strategy",
    "calibrate": "calibration.fit",
    "design": "optimal_design.search",
    "evaluate": "runs.api",
    "follow": "runs.following",
    "make_config": "runs.config",
    "sensitivity": "comparative_statics.derivatives",
    "solve": "runs.api",
}
__all__ = ["games"]
__all__ += _MODULE_BY_NAME


def __getattr__(name: str) -> Any:
    """Returns a public name, and imports its module if that has not been done yet (PEP 562)."""
    if "keras" in sys.modules:
        # Importing the model's module registers its class with Keras. `keras.saving.load_model` needs that, even in a
        # program that never names `SISAMS`.
        importlib.import_module(f"{__name__}.sisams.model")
    if name == "games":
        return importlib.import_module(f"{__name__}.games")
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
