"""From tables of detections to sessions, with every mistake named."""
