"""What starts runs with nobody present: the sensor, the schedule and fetching; and what tells of their results."""
