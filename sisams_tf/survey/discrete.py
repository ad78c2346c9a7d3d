"""The surveys of games with discrete actions: beside continuous ones, and alone."""

import functools
from typing import Any

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.survey.survey import Survey
from sisams_tf.utilities.utility import Utility


class DiscreteSurvey(Survey):
    fits_float32 = False
    """Rounding would take an action off its list."""

    @property
    def is_large_formula(self) -> bool:
        """Slopes alone find no equilibrium here."""
        return False


class FiniteSurvey(DiscreteSurvey):
    """Nothing lies between the members, so no payoff has a slope or a jump."""

    differentiable = False

    def _measure_smoothness(self, utility: Utility, graph: Any) -> None:
        self.rounding, self.smooth = 0.0, True

    @functools.cached_property
    def curvatures(self) -> Array:
        return np.ones(self.game.players)
