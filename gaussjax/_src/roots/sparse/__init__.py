"""A sparse coarse-to-fine root, in the manner of Vecchia (1988)."""
