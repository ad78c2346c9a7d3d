"""Intervals for every row of a tape, and for the outputs' slope in it, with the inputs anywhere in a box.

A row that reads the inputs through one earlier row alone has that row for its *base*, and any other is a base itself.
Each base's range can be cut into pieces. The rows that follow from it are then enclosed on each, more closely.
"""

import numpy as np

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.formulas.tape import Step, Tape
from sisams_tf.proofs import calculus
from sisams_tf.proofs.calculus import ONE, times
from sisams_tf.proofs.intervals import ROUNDING, Interval, chosen, widened, zeros

_FINEST_PIECE = 1e-13
"""A share of a range. Pieces grow geometrically from its low end, where roots and logarithms bend most."""


def _cut(a: Interval, pieces: int) -> Interval:
    """`[rows, pieces]`, which together cover `a`. An endless range is not cut."""
    cuts = np.clip(a.low + (a.high - a.low) * np.geomspace(_FINEST_PIECE, 1, pieces)[:-1], a.low, a.high)
    return chosen(a.is_finite, Interval(np.hstack([a.low, cuts]), np.hstack([cuts, a.high])), a)


class Enclosure:
    """`values` is `[rows, pieces]`. With one piece, `inputs` may hold many boxes, and each gets a column."""

    def __init__(self, tape: Tape, fixed: Interval, inputs: Interval, pieces: int = 1) -> None:
        self.tape, self.fixed, self.pieces = tape, fixed, pieces
        self.values, self.bases = zeros(tape.size, pieces * inputs.low.shape[1]), np.arange(tape.size)
        self.is_base = np.ones((tape.size, 1), bool)
        self.values.put(slice(tape.inputs), _cut(inputs, pieces) if pieces > 1 else inputs)
        for step in tape.steps:
            check_interrupt()
            if len(bases := np.array([self.bases[own.rows] for own in step.operands if own.moves])):
                is_chain = (bases == bases[0]).all(axis=0)
                self.bases[step.rows][is_chain], self.is_base[step.rows, 0] = bases[0, is_chain], ~is_chain
            self.values.put(step.rows, calculus.value(step.op, self.args(step)))
            if pieces > 1:
                found = self.values.rows(step.rows)
                self.values.put(step.rows, chosen(self.is_base[step.rows], _cut(found.hull(), pieces), found))

    def seen(self, step: Step, a: Interval) -> Interval:
        """From the step's rows. A base has pieces of its own, so it sees the whole range of anything else."""
        return a if self.pieces == 1 else chosen(self.is_base[step.rows], a.hull(), a)

    def args(self, step: Step) -> list[Interval]:
        return [
            self.seen(step, self.values.rows(own.rows)) if own.moves else self.fixed.rows(own.rows)
            for own in step.operands
        ]

    def results(self, step: Step) -> Interval:
        return self.seen(step, self.values.rows(step.rows))

    def adjoints(self) -> Interval:
        """The slope of the outputs' sum in each row."""
        tape, found = self.tape, zeros(self.tape.size, self.pieces)
        found.put(tape.outputs, ONE)
        reads = [tape.outputs, *(own.rows for step in tape.steps for own in step.operands if own.moves)]
        error = ROUNDING * np.bincount(np.concatenate(reads)).max()  # of the longest sum
        for step in reversed(tape.steps):
            check_interrupt()
            found.put(step.rows, own := self.seen(step, found.rows(step.rows)))
            slopes = calculus.slopes(step.op, self.results(step), self.args(step))
            for operand, slope in zip(step.operands, slopes, strict=True):
                if operand.moves:
                    for end, part in zip(found, widened(*times(own, slope), error, 0), strict=True):
                        operand.add_to(end, part)
        return found
