"""A model as scalar expressions, and the programs that SCIP is given."""
