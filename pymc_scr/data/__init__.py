"""Detectors, windows, surveys and habitat: validated and immutable."""
