"""What each command does. Its `run` takes the flags that `jaxopt_desk.cli.commands` declares, as attributes."""
