"""Opens an attempt with no steps, which would spoil a good start."""

from sisams_tf.metagame.strategy import Strategy
from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.round import Round


class Start(Stateless):
    """Takes the attempt's start if it has one, and otherwise a random pure profile."""

    name = "start"
    takes = (Standing.STARTING,)
    iterations = 0

    def step(self, this: Round, state: NoState) -> NoState:
        attempt = this.attempt
        profile = attempt.start or [Strategy(space.sample(this.rng, 1), [1.0]) for space in this.survey.game.spaces]
        profile = profile[: 1 if attempt.shared else None]
        this.move(this.grade(profile), leap=True)
        attempt.memory = [own.points for own in profile]
        return state
