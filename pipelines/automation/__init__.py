"""What starts runs with nobody present: the sensor, the schedule and downloads."""
