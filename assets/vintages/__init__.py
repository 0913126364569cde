"""A vintage's inputs, the snapshot that fixes them, and the revisions published from it."""
