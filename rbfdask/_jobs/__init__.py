"""Job documents: a command with its options, as a file or a request gives it."""
