"""What every layer shares: errors, progress events and the compiler's settings."""
