"""Which inputs a run of a vintage uses: the folders, what they inherit, and the snapshot that fixes them."""
