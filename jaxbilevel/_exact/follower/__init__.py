"""Solvers of the follower alone, by the simplex method and by branch and bound."""
