"""What a table's columns hold: coordinates, values or labels."""
