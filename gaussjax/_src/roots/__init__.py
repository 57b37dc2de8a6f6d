"""Roots `R` of a covariance, with `R Rᵀ ≈ V`, and the search for their error."""
