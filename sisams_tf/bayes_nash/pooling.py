"""Decides which types of a spline strategy may share an action: within a segment, or at the ends of two.

Two cases are recognised, by trying actions against the sketched strategies:

- *Indifferent types*, such as those below a reserve price, earn the same from every action of their segment's regime.
  They are all given the bound of the space, such as a bid of 0, and have no unknowns.
- Where *ties matter*, types cannot pool at a floor or a ceiling, since each would gain by outbidding the pool. Their
  spline is then *confined*: its coefficients, and so all its actions, stay within the floor and the ceiling. A spline
  that was merely clipped would make a pool whenever it strayed past them, and Newton's method does not recover from
  that.

Other splines are clipped, which lets types pool, as firms with high costs do at an output of 0.

Where ties matter, two more guesses keep Newton's method away from places at which the conditions jump:

- `keep_monotone` guesses that a strategy whose sketch is monotone stays so. Where a spline turns, its actions would
  have an infinite density.
- `link_ends` guesses that ends of ranges of actions which are near each other meet exactly, and makes them one unknown.
  For example, nobody bids more than is needed to beat the highest rival bid.

If a guess is wrong the verdict fails, and the solver tries again without them.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.sketches import Setting, Sketch
from sisams_tf.bayes_nash.splines import Segment, SplineStrategy
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.quadrature import SobolRule

_RULE = SobolRule(512)  # Every action meets the same draws, so that equal payoffs come out exactly equal.
_NEAR_BOUND = 0.02  # An action of a sketch is put on a floor or a ceiling if it is within this fraction of the region.
_MIN_POOL_SIZE = 2  # types of a sketch
_NUDGE = 1e-9  # A move of this fraction of the region breaks a tie.
# Ends are linked within this fraction of the region. The second is for the mixtures of finitely many types, whose ends
# the grid places less well.
_MAX_LINK_DISTANCE = 0.1
_MAX_MIXTURE_LINK_DISTANCE = 0.35
_MAX_MONOTONE_MISFIT = 3  # times the uncertainty of an action
_MIN_TIE_EFFECT = 1e-6  # as a fraction of the payoffs' scale


def decide_pooling(
    game: BayesianGame,
    roles: Sequence[int],
    splines: Mapping[int, SplineStrategy],
    sketches: Mapping[int, Sketch],
    settings: Mapping[int, Setting],
) -> dict[int, SplineStrategy]:
    """Returns each role's splines, with indifferent segments made constant, and others confined where ties matter."""
    pooled = {role: _pool_near_bounds(sketches[role], splines[role], settings[role]) for role in splines}
    profile = [
        Curves.from_lines(
            sketches[role].edges[:-1], sketches[role].edges[1:], np.ones(len(pooled[role])), pooled[role], pooled[role]
        )
        for role in roles
    ]
    decided = {}
    for role, spline in splines.items():
        payoffs = InterimPayoffs.measure(game, role, profile)
        positions = sketches[role].positions
        members = _segments_of(positions, spline)
        segments = [
            _decide_segment(
                segment, payoffs, positions[members == index], pooled[role][members == index], settings[role]
            )
            for index, segment in enumerate(spline.segments)
        ]
        decided[role] = spline.with_segments(segments)
    return decided


def _segments_of(positions: Array, spline: SplineStrategy) -> Array:
    return np.searchsorted(spline.edges[1:-1], positions, side="right")


def _pool_near_bounds(sketch: Sketch, spline: SplineStrategy, setting: Setting) -> Array:
    """Returns the sketch's actions, with those that crowd near a floor or a ceiling put exactly on it."""
    members = _segments_of(sketch.positions, spline)
    actions = sketch.actions
    for bounds in np.array([[segment.floor, segment.ceiling] for segment in spline.segments]).transpose(1, 0, 2):
        is_near = np.abs(actions - bounds[members]) <= _NEAR_BOUND * setting.region.widths
        actions = np.where(is_near & (is_near.sum(axis=0) >= _MIN_POOL_SIZE), bounds[members], actions)
    return setting.space.project(actions)


@np.errstate(invalid="ignore")
def _decide_segment(
    segment: Segment, payoffs: InterimPayoffs, positions: Array, actions: Array, setting: Setting
) -> Segment:
    """Decides one segment, from the `[count]` types that the sketch has in it and their `[count, dim]` actions."""
    space = setting.space
    if not len(segment.free_coordinates) or not len(positions):
        return segment
    is_one_regime_of_several = space.has_discrete_coordinates or any(map(len, setting.jumps.fixed))
    own_payoffs = payoffs.at(positions, actions, _RULE)
    if is_one_regime_of_several:
        rest = np.where((segment.floor == space.low) & np.isfinite(space.low), segment.floor, segment.ceiling)
        if np.isfinite(rest).all() and ((rest == space.low) | (rest == space.high) | space.discrete_mask).all():
            rest = space.project(rest[None])[0]
            # A step away is tried too, since types that pool at the bound may strictly prefer it.
            away = np.clip(
                rest + np.where(rest == segment.floor, 0.1, -0.1) * setting.region.widths,
                segment.floor,
                segment.ceiling,
            )
            tried = [
                payoffs.at(positions, np.broadcast_to(action, actions.shape), _RULE)
                for action in (rest, space.project(away[None])[0])
            ]
            if (np.array(tried) == own_payoffs).all():
                return Segment(0, np.zeros(0), rest[None], rest, rest)
    if not (setting.jumps.has_moving and segment.degree):
        return segment
    inward = 1.0 * (actions == segment.floor) - (actions == segment.ceiling)
    if not inward[:, segment.free_coordinates].any():
        return dataclasses.replace(segment, is_confined=True)
    nudged = space.project(actions + _NUDGE * setting.region.widths * inward)
    do_ties_matter = (payoffs.at(positions, nudged, _RULE) - own_payoffs > _MIN_TIE_EFFECT * payoffs.scale).any()
    return dataclasses.replace(segment, is_confined=bool(do_ties_matter))


def keep_monotone(spline: SplineStrategy, sketch: Sketch, setting: Setting) -> SplineStrategy:
    """Gives a direction to each confined spline of a scalar action whose sketch is monotone, up to its uncertainty."""
    members = _segments_of(sketch.positions, spline)
    segments = list(spline.segments)
    for index, segment in enumerate(segments):
        if not (segment.is_confined and setting.space.is_interval):
            continue
        actions = sketch.actions[members == index, 0] / setting.region.widths
        uncertainties = sketch.uncertainties[members == index]
        misfits = {}
        for direction in 1, -1:
            fitted = optimize.isotonic_regression(actions, weights=uncertainties**-2, increasing=direction > 0).x
            misfits[direction] = np.abs((fitted - actions) / uncertainties).max()
        allowed = [direction for direction, misfit in misfits.items() if misfit <= _MAX_MONOTONE_MISFIT]
        if len(allowed) == 1:  # A flat sketch allows both.
            segments[index] = dataclasses.replace(segment, direction=allowed[0])
    return spline.with_segments(segments)


def link_ends(splines: Mapping[int, SplineStrategy], settings: Mapping[int, Setting]) -> dict[int, SplineStrategy]:
    """Returns the splines with the ends of different segments linked, nearest first, if they are near each other."""
    # An end is a role, a segment, and 0 or 1 for its first or its last action. An atom has a single end.
    actions = {
        (role, index, side): float(segment.coefficients[-side, 0])
        for role, spline in splines.items()
        if settings[role].space.is_interval and settings[role].jumps.has_moving
        for index, segment in enumerate(spline.segments)
        if len(segment.free_coordinates) and (segment.is_confined or not segment.degree)
        for side in range(1 + bool(segment.degree))
    }
    groups = {end: {end} for end in actions}
    for first, second in sorted(
        itertools.combinations(actions, 2), key=lambda pair: abs(actions[pair[0]] - actions[pair[1]])
    ):
        width = max(settings[end[0]].region.widths[0] for end in (first, second))
        joined = groups[first] | groups[second]
        segments = [splines[role].segments[index] for role, index, _ in joined]
        has_room = max(segment.floor[0] for segment in segments) < min(segment.ceiling[0] for segment in segments)
        has_distinct_segments = len({end[:2] for end in joined}) == len(joined)
        is_mixture = any(
            settings[role].marginal.is_finite and splines[role].segments[index].degree
            for role, index, _ in (first, second)
        )
        max_distance = width * (_MAX_MIXTURE_LINK_DISTANCE if is_mixture else _MAX_LINK_DISTANCE)
        if abs(actions[first] - actions[second]) < max_distance and has_room and has_distinct_segments:
            groups |= dict.fromkeys(joined, joined)
    numbers = {end: list(actions).index(min(group)) for end, group in groups.items() if len(group) > 1}

    def linked(role: int, index: int, segment: Segment) -> Segment:
        links = [numbers.get((role, index, side), -1) for side in (0, int(segment.degree > 0))]
        return dataclasses.replace(segment, links=np.array(links))

    return {
        role: dataclasses.replace(spline, segments=[linked(role, *entry) for entry in enumerate(spline.segments)])
        for role, spline in splines.items()
    }
