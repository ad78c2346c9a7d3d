"""Settles for the looser tolerance of a game with jumps or noise, once progress toward the aim has slowed."""

from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.round import Round


class Settle(Stateless):
    name = "settle"
    takes = (Standing.REFINED,)
    iterations = 0

    def step(self, this: Round, state: NoState) -> NoState | None:
        attempt, (looser, obstacle) = this.attempt, this.standard.loosest(this.is_sampled)
        is_gaining = attempt.idle == 0 and not this.survey.utility.slow
        if attempt.settled or not obstacle or is_gaining or this.current.score > this.margin * looser:
            return None
        attempt.settled = True
        return state
