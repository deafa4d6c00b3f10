"""From users' rows to sorted tiles of distinct points, with no process holding them all."""
