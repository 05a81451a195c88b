"""What outlasts the daemon: samples, estimates and events in SQLite. See docs/reference/state.md."""
