"""Starter studies for `quasi init`.

A template is `NAME.yaml` in this folder. If `NAME.py` is beside it, its `generate(folder)` writes generated data
(and any model) into the new study's folder.
"""
