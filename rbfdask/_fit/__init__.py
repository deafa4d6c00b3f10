"""From points and values to a model. Start at ``pipeline.run_fit``."""
