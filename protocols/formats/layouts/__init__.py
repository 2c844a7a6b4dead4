"""The built-in file formats, one program to a module. The registry imports them all."""
