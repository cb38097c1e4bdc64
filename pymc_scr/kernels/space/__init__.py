"""Where activity centres may lie, and the nodes that integrate over it."""
