"""The command line: arguments, and the files that it reads and writes."""
