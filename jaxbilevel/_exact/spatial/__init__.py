"""The global engine: spatial branch and bound in SCIP, with cuts from the follower's replies."""
