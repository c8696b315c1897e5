"""One module a command. Heavy imports wait until a command runs, so that `aisleway --help` is quick."""
