"""The ways of solving and of checking, each with the mathematics that it alone uses. `plan.py` chooses among them."""
