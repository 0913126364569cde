"""Instrumental variables under copula invariance (Chernozhukov, Fernández-Val, Han and Wüthrich)."""
