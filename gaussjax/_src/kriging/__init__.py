"""Predicting some sites from others, given their covariances."""
