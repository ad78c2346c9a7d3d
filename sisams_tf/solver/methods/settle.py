"""Settles for the looser tolerance of a game with jumps or noise, once progress toward the aim has slowed."""

from sisams_tf.solver.attempt import Status
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.round import Round


class Settle(Stateless):
    name = "settle"
    takes = (Status.ROUGH, Status.REFINED)
    iterations = 0

    def step(self, this: Round, state: NoState) -> NoState | None:
        attempt, (looser, obstacle) = this.attempt, this.criterion.loosest(this.current, this.is_sampled)
        # With a tight budget, or jumps among several opponents, one more round would cost more than all before it.
        is_dear = this.survey.budget.is_tight or (this.survey.game.players > 2 and not this.survey.smooth)
        is_gaining = attempt.idle == 0 and not is_dear
        if attempt.settled or not obstacle or is_gaining or this.current.score > this.margin * looser:
            return None
        attempt.settled, attempt.status = True, Status.REFINED
        return state
