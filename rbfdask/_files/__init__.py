"""Tables in users' formats."""
