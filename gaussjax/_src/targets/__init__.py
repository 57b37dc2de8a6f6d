"""The distributions that can be sampled."""
