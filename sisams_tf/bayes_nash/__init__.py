"""Finds and checks Bayes-Nash equilibria of games with private types. Read `private_types/__init__.py` first.

What all methods use:

    game            the prior, and a fast way to compute payoffs
    interim         what one type expects from an action
    jumps           where a payoff jumps
    regrets         each type's best response, and the mean regret
    verdict         the tolerance that a profile must meet
    solutions       the `Solution` that the user gets

Finitely many types:

    agent_form      the ordinary game that has a player for each type

Any types. `solver.py` runs these in turn:

    grid            dual averaging on a grid, which gives a rough strategy
    sketches        where that strategy jumps
    splines         strategies as splines between thresholds
    pooling         which types may share an action
    conditions      the first-order conditions on such splines
    system          all the players' conditions, weighted for least squares
    refinement      Newton's method, and finer splines
"""
