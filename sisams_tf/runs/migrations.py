"""Turns the documents of older formats into today's. It uses none of the package's classes, which may change."""

from typing import Any


def checkpoint_from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held the solver's classes of the time, each as {"class": name, "fields": {...}}."""

    def score(candidate: dict[str, Any]) -> float:
        figures = candidate["fields"]["evaluation"]["fields"]
        return float(((figures["regrets"] + 3 * figures["regret_errors"]) / figures["payoff_ranges"]).max())

    def players(candidate: dict[str, Any]) -> list[dict[str, Any]]:
        return [strategy["fields"] for strategy in candidate["fields"]["profile"]]

    state = document["state"]["fields"]
    found = state["equilibria"] or [own for own in (state["best"], state["attempt"]["fields"]["leader"]) if own]
    return {
        "game": document["game"],
        "settings": document["settings"],
        **{key: state[key] for key in ("rounds", "steps", "seconds", "attempts", "successes")},
        "iterations": state["steps"] + state["finishing_rounds"],
        "best": players(min(found, key=score)) if found else None,
        "equilibria": [players(candidate) for candidate in state["equilibria"]],
        "scratch": None,
    }
