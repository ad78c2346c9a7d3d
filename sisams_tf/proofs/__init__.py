"""Upper bounds on regrets, by branch and bound on interval enclosures of a utility's formula."""
