"""Names what has changed in the grid."""
