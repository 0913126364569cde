"""Quasi propensity scores (Narita and Yata)."""
