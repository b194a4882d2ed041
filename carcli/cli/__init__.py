"""The command line. Each command has a module, which reads the flags, calls the library and writes the output."""
