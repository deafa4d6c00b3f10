"""From users' rows to the tiles of a fit, with no one process holding them all."""
