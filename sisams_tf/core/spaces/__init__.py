"""Action spaces, a file for each kind. A space owns its geometry, so no other code asks which kind it has."""

from sisams_tf.core.spaces.base import (
    FARTHEST,
    Array,
    Plane,
    PowerSum,
    Space,
    Squeeze,
    Tensor,
    quasi_random,
)
from sisams_tf.core.spaces.box import Box
from sisams_tf.core.spaces.choice import Choice
from sisams_tf.core.spaces.product import Product, places
from sisams_tf.core.spaces.round import Ball, Sphere
from sisams_tf.core.spaces.simplex import Simplex

__all__ = [
    "FARTHEST",
    "Array",
    "Ball",
    "Box",
    "Choice",
    "Plane",
    "PowerSum",
    "Product",
    "Simplex",
    "Space",
    "Sphere",
    "Squeeze",
    "Tensor",
    "places",
    "quasi_random",
]
