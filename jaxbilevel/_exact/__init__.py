"""All that calls HiGHS or SCIP, on the host. A reader of the JAX library can skip it."""
