"""What each command does. Its `run` takes the flags that `jaxopt_desk.cli.signatures` declares, as attributes."""
