"""Answers for an auditor: the history, trace, differences and verification of stored revisions."""
