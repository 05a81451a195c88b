"""What meters will measure, and where more would help, from the records alone."""
