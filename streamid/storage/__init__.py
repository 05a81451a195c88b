"""What outlasts the daemon: samples, estimates and events in SQLite. See docs/state.md."""
