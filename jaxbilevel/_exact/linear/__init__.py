"""HiGHS and SCIP on the host, for a follower that is a linear or convex quadratic program."""
