"""Camera-trap tables: Camtrap DP and camtrapR."""
