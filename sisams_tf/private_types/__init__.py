"""Represents the distributions of private types and the strategies that depend on them, and integrates over both.

Every type has a *position*, which is a number. A continuous type is its own position. If a player has finitely many
types, type k occupies all the positions from k to k + 1, and a player with no type is treated as having one, from 0
to 1. The state has positions in the same way. So the same code serves all kinds of type.

    smooth_pieces       splits functions of one number at their jumps and kinks
    distributions       one player's distribution of positions, in every state
    tabulation          builds that from the user's distributions
    prior               all the distributions together, with Bayes' rule
    curves              a strategy, as piecewise polynomials of the position
    policy              `Policy`, the form in which users see such a strategy
    policy_text         its printed table
    user_policies       converts users' own strategies, such as plain functions
    sampling            random plays of the game
    quadrature          integrals over the types, by rules that respect jumps and kinks
    expectation         the mean of a user's outcome function
"""
