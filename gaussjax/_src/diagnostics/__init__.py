"""Studies and pictures of draws."""
