"""What the meters measure, and how well: noise, gains, clocks and voltage levels."""
