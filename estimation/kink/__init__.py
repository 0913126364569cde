"""Quantile effects at a regression kink (Chen, Chiang and Sasaki)."""
