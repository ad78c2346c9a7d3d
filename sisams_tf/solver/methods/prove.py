"""Tries to prove a profile that has passed its verdict. A better action that this finds sends it back to work."""

import dataclasses

import numpy as np

from sisams_tf.proofs.proof import ProofLimit
from sisams_tf.solver.attempt import Status
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.outcome import proved
from sisams_tf.solver.round import Round


class Prove(Stateless):
    name = "prove"
    takes = (Status.CHECKED,)
    iterations = 0

    def step(self, this: Round, state: NoState) -> NoState:
        attempt, limit = this.attempt, ProofLimit(this.settings.prove, this.out_of_time, this.number)
        attempt.current = attempt.incumbent = checked = proved(this.criterion, this.current, limit)
        if this.criterion.is_met(checked):
            attempt.status = Status.PASSED
            return state
        regrets = checked.evaluation.regrets
        if attempt.shared and not this.settings.symmetric and not np.allclose(regrets, regrets[0], rtol=0.5, atol=0):
            # The game only looked symmetric.
            checked = dataclasses.replace(checked, profile=this.oracle.per_player(checked.profile))
            attempt.shared, attempt.memory, attempt.method_states = False, [], {}
        this.reopen(checked, attempt.level)
        return state
