"""What is believed before the data: the utility's records, single facts, and the usual shapes."""
