"""The games of Martin and Sandholm's paper. `beta` is the softmax's sharpness; `beta=math.inf` gives the hard game."""

from sisams_tf.games._all_pay import all_pay
from sisams_tf.games._blotto import blotto
from sisams_tf.games._chopstick import chopstick
from sisams_tf.games._glicksberg_gross import glicksberg_gross
from sisams_tf.games._guessing import circle, interval
from sisams_tf.games._security import security

__all__ = ["all_pay", "blotto", "chopstick", "circle", "glicksberg_gross", "interval", "security"]
