"""Firms choose whether to pay for entry, and how much to make. With room for only some, firms that act alike mix."""

import sisams_tf as st


def market_entry(firms=2, entry_cost=1000.0, demand=100.0, unit_cost=10.0, alike=True):
    def profits(*plans):
        price = demand - sum(amount for choice, amount in plans if choice == "in")
        return [amount * (price - unit_cost) - entry_cost if choice == "in" else 0 for choice, amount in plans]

    return st.Game([st.Choice(["out", "in"]) * st.Box(0, demand)] * firms, profits, symmetric=alike)


def get_config():
    return st.make_config(market_entry)
