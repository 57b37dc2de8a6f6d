"""Matrix-free linear algebra on a covariance: tiles, blocks and the block step."""
