raise ImportError("This plug-in needs a library that is missing.")
