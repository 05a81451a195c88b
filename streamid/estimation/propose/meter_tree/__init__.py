"""With no records: a circuit in which the meters could stand as their data show."""
