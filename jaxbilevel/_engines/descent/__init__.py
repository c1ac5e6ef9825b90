"""Quasi-Newton steps on x through the follower's barrier problem, for large smooth models."""
