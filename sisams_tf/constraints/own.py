"""A player's own constraints, which leave it a space like any other."""

from collections.abc import Sequence

import numpy as np

from sisams_tf.constraints.discrete import restricted
from sisams_tf.constraints.reading import is_current, read, system_of
from sisams_tf.constraints.sliced import Sliced
from sisams_tf.constraints.space import constrained
from sisams_tf.constraints.system import System, intersection
from sisams_tf.core.constraint import Constraint
from sisams_tf.core.spaces import Box, Product, Space


class _Narrowed(Box):
    """A box whose constraints only bound its coordinates. It is searched and solved as the box that they leave."""

    def __init__(self, base: Space, system: System, bounds: System) -> None:
        super().__init__(bounds.low.reshape(base.shape), bounds.high.reshape(base.shape))
        self.base, self.system = base, system

    @property
    def unconstrained(self) -> Space:
        return self.base


def subject_to(space: Space, constraints: Sequence[Constraint]) -> Space:
    """Raises InputError if no action meets them."""
    if not constraints:
        return space
    base, before = space.unconstrained, system_of(space)
    numbered = enumerate(constraints, len(before.written))
    system = intersection([before, *(read(own, [base], f"constraint {number}") for number, own in numbered)])
    names = ", ".join(f"<constraint {own.signature.split()[0]}>" for own in system.written)
    folded, name = system.folded(), f"{base}.subject_to({names})"
    if base.has_options:
        result = (Sliced if base.freedom else restricted)(base, system, name)
    elif len(base.parts) == 1 and base.free.all() and not len(folded.lower) and np.all(folded.low < folded.high):
        result = _Narrowed(base, system, folded)
    else:
        result = constrained(base, system, name, f"action of {base}")
    result.origins = space, constraints
    return result


def renewed(space: Space) -> Space:
    """Itself, or a new space if a constraint's function has changed since it was read."""
    if len(space.parts) > 1:
        parts = [renewed(part) for part, _ in space.parts]
        return space if all(new is old for new, (old, _) in zip(parts, space.parts, strict=True)) else Product(*parts)
    part = space.parts[0][0]
    if not part.origins or all(map(is_current, part.system.written)):
        return space
    return subject_to(renewed(part.origins[0]), part.origins[1])
