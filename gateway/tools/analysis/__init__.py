"""A whole log through the pipeline with no broker, and the files that come of it."""
