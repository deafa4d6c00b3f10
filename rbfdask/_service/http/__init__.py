"""The HTTP API, and what every request passes on its way in."""
