"""A job's description and its run, whoever asks for it."""
