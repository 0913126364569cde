"""What the designs share: samples, regressions, kernels, bands and distributions."""
