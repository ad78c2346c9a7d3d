"""Computes the action of a `Policy` with TensorFlow's core operations, for the sampler of a player with a private type.

A server merges many requests into one batch, so a bad type must not fail the others. A type outside the player's
support therefore gives an action of NaN, and an empty label.

The action is found in three steps, which mirror `Curves` in `private_types/curves.py`: the *interval* of types that
holds the type, one of the *branches* that this interval mixes, and the *cell* of that branch, which has a polynomial.
Each list of thresholds holds an index plus a fraction, so that one search serves all the intervals, or all the
branches.
"""

import numpy as np
import tensorflow as tf

from sisams_tf.core.spaces.kinds import is_labelled
from sisams_tf.private_types.policy import TYPE_TOLERANCE, Policy


def example_type(policy: Policy) -> str | float:
    """Returns one of the player's types, as a request gives it: a string if the types are labels, and else a float."""
    values = policy.marginal.distribution.stored_values
    if values is None:
        return float(policy.marginal.quantile(np.array([0.5]))[0])
    return values[0] if isinstance(values[0], str) else float(values[0])


def policy_outputs(policy: Policy, types: tf.Tensor, uniform: tf.Tensor) -> dict[str, tf.Tensor]:
    """Returns the "action", and any "label", for `[batch]` types and `[batch]` uniform numbers in [0, 1)."""
    curves = policy.curves
    positions, is_valid = _positions(policy, types)
    first_branches = curves.first_of_interval
    intervals = _count_at_most(curves.low[0, first_branches[1:-1]], positions)
    # Of the branches that a type mixes, the uniform number picks one by inverse transform sampling.
    levels = tf.cast(intervals, tf.float64) + uniform
    branches = _count_at_most(curves.choice_thresholds[1:], levels)
    branches = tf.clip_by_value(
        branches, tf.gather(first_branches, intervals), tf.gather(first_branches, intervals + 1) - 1
    )
    if policy.marginal.is_finite:
        # Given the branch, what is left of the number is uniform again, and gives the place in it.
        fractions = tf.math.divide_no_nan(
            levels - tf.gather(curves.choice_thresholds, branches), tf.gather(curves.probabilities, branches)
        )
    else:
        fractions = tf.math.divide_no_nan(
            positions - tf.gather(curves.low[0], branches), tf.gather(curves.high[0] - curves.low[0], branches)
        )
    fractions = tf.clip_by_value(fractions, 0, 1)
    cells = _count_at_most((curves.cell_branches + curves.cell_starts)[1:], tf.cast(branches, tf.float64) + fractions)
    cells = tf.minimum(cells, tf.gather(curves.last_cells.astype(np.int64), branches))
    arguments = (fractions - tf.gather(curves.cell_starts, cells)) / tf.gather(curves.cell_widths, cells)
    coefficients = [tf.gather(coefficient.T, cells) for coefficient in curves.coefficients[::-1, :, 0]]
    actions = tf.math.polyval(coefficients, arguments[:, None])
    actions = tf.minimum(
        tf.maximum(actions, tf.gather(curves.floors.T, branches)), tf.gather(curves.ceilings.T, branches)
    )

    valid_actions = tf.where(is_valid[:, None], actions, tf.constant(np.nan, tf.float64))
    outputs = {"action": valid_actions if policy.action_shape else valid_actions[:, 0]}
    labels = [
        tf.where(is_valid, tf.gather(list(kind), tf.cast(tf.round(actions[:, coordinate]), tf.int32)), "")
        for coordinate, kind in enumerate(policy.kinds)
        if is_labelled(kind)
    ]
    if labels:
        outputs["label"] = labels[0] if len(labels) == 1 else tf.stack(labels, axis=1)
    return outputs


def _count_at_most(thresholds: np.ndarray, values: tf.Tensor) -> tf.Tensor:
    """Returns how many of the increasing thresholds are at most each of `[batch]` values."""
    padded = np.append(thresholds, np.inf)  # The operation needs at least one.
    return tf.searchsorted(padded[None], values[None], side="right", out_type=tf.int64)[0]


def _positions(policy: Policy, types: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the types' positions, of which the k-th of finitely many has k + 0.5, and which types are possible."""
    distribution = policy.marginal.distribution
    values = distribution.stored_values
    if values is None:
        first, last = policy.marginal.positions[[0, -1]]
        margin = TYPE_TOLERANCE * (last - first)
        is_valid = (types >= distribution.support[0] - margin) & (types <= distribution.support[1] + margin)
        return tf.where(is_valid, tf.clip_by_value(types, first, last), tf.constant(first, tf.float64)), is_valid
    if types.dtype == tf.string:
        matches = tf.equal(types[:, None], values)
    else:
        numbers = np.array(values, float)
        distances = tf.abs(types[:, None] - numbers)
        is_nearest = distances <= tf.reduce_min(distances, axis=1, keepdims=True)
        matches = is_nearest & (distances <= TYPE_TOLERANCE * np.abs(numbers))
    return tf.cast(tf.argmax(tf.cast(matches, tf.int32), axis=1), tf.float64) + 0.5, tf.reduce_any(matches, axis=1)
