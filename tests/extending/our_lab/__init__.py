"""A lab's own package. It uses nothing but the public names of nanotwin."""
