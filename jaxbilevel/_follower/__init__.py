"""Solve and check the follower at one x, for every engine, `best_response` and `verify`."""
