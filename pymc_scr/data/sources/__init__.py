"""Several kinds of data on one population: surveys side by side, and telemetry."""
