"""Two-stage robust plans and defence: linear min-max-min models."""
