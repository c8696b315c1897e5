"""Defines the `aisleway` commands that run or prepare the stages, one module per command.

A command only parses its arguments and calls a driver, such as those in `offline`, `live` or `cluster`. `options`,
`relay_options` and `cluster_options` hold what several commands share. Heavy imports wait until a command runs, so that
`aisleway --help` is quick.
"""
