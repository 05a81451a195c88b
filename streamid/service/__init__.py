"""The daemon: the stages wired to a broker, a solver process and the wall clock."""
