"""How a study runs: definitions, automation, the command line, the report and the templates."""
