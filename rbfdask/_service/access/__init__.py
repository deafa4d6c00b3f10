"""Who may read and write what: tokens, owners and the confinement of paths."""
