"""Derivatives of answers with respect to parameters, by implicit differentiation."""
