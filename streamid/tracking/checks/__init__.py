"""What each new sample is held against."""
