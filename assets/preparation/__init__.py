"""The steps that come before any design: sources, the panel, the rule's decisions and the summary."""
