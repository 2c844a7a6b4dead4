"""The figures of the protocols, and the style that all figures share."""
