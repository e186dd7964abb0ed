"""What a fit says and whether it can be trusted: errors, the bootstrap and diagnostics."""
