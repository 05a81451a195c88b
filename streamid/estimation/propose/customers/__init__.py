"""Places the meters without angles: on which phase each is, and which way its power counts."""
