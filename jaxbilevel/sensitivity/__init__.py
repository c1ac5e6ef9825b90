"""The public solvers: the layers below, with derivatives attached to their answers."""
