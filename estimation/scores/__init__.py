"""Quasi propensity scores: a rule's mean over a ball around each unit, exact where the rule allows."""
