"""Starting a study from the user's own table."""
