"""Tries to prove a profile that has passed its verdict. A better action that this finds sends it back to work."""

import dataclasses

import numpy as np

from sisams_tf.proofs.proof import Effort
from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.outcome import proved
from sisams_tf.solver.round import Round


class Prove(Stateless):
    name = "prove"
    takes = (Standing.CHECKED,)
    iterations = 0

    def step(self, this: Round, state: NoState) -> NoState:
        attempt, effort = this.attempt, Effort(this.settings.prove, this.out_of_time, this.number)
        attempt.current = attempt.leader = checked = proved(this.standard, this.current, effort)
        if this.standard.is_met(checked):
            attempt.standing = Standing.PASSED
            return state
        regrets = checked.evaluation.regrets
        if attempt.shared and not this.settings.symmetric and not np.allclose(regrets, regrets[0], rtol=0.5, atol=0):
            # The game only looked symmetric.
            checked = dataclasses.replace(checked, profile=this.oracle.seated(checked.profile))
            attempt.shared, attempt.memory, attempt.method_states = False, [], {}
        this.reopen(checked, attempt.level)
        return state
