"""Models of real size, each with a judge that shares no code with the solver, and a peer."""
