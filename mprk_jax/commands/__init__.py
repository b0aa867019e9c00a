"""The command line, `mprk-jax`: one file for each command."""
