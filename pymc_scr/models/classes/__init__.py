"""Classes of animal: known, hidden, and the nodes that stand for a continuous difference."""
