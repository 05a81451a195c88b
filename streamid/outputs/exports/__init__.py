"""`streamid export`: a module for each other tool. See docs/export.md."""
