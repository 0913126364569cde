"""What a study is and makes: its file, sources, steps, stored results and Dagster assets."""
