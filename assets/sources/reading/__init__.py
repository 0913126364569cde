"""The one path from a user's file to typed columns, which every source format shares."""
