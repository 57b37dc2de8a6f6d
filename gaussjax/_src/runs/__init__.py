"""`sample`, `estimate` and the host loop that drives them."""
