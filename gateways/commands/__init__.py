"""The command line of the sending side: `aisleway gateway`, `simulate`, `replay` and `record`.

Each command has a module of its name, and `numbers` holds an option type that they share. Heavy imports wait until a
command runs, so that `aisleway --help` is quick.
"""
