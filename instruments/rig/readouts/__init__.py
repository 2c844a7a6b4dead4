"""The built-in read-outs, each in a module that bears the name of its table."""
