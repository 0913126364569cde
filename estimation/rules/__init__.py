"""Decision rules: parsing, models and decisions."""
