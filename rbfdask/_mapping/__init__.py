"""From data to delivered files. Start at ``make_map``."""
