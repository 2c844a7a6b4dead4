"""The studies of Mensing, van der Wiel and Heuer, repeated through the public protocols."""
