"""Which sensors are silent or faulty, and why."""
