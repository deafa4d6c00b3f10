"""What every layer shares: errors, options, progress events, and paths and URLs."""
