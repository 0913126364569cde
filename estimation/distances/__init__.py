"""Each unit's signed distance from a rule's boundary: by its comparisons' margins, or by search."""
