"""Extrapolation under comonotonicity (Deaner and Kwon)."""
