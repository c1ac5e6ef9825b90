"""The integer engine: one SCIP tree for a linear model whose follower has whole numbers."""
