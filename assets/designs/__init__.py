"""The designs. Each is found through its entry point, so a study imports only those that it names."""
