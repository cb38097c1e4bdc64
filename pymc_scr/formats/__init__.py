"""Other programs' files to surveys and habitats, and back: one format in each place."""
