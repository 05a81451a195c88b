"""The fast kernel for one conductor with a meter at every bus, I = Y V, on which the search runs."""
