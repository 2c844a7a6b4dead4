"""The design rules, and the search for a network that meets stated needs."""
