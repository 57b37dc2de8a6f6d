"""Saving a run, and knowing its call again."""
