"""`streamid export`: a module for each other tool. See docs/reference/export.md."""
