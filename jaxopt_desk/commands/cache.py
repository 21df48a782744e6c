"""`jaxopt-pricing cache`."""

from pathlib import Path
from typing import Any

from jaxopt_desk.commands import terminal
from jaxopt_desk.commands.running import CACHE_VARIABLE, cache_directory
from jaxopt_pricing.toolkit import domains, store


def run(asked: Any) -> None:
    domains.check_choice("The action", asked.action, ("show", "clear"))
    directory = Path(cache_directory() or store.default_directory())
    if asked.action == "clear":
        store.trim(directory, 0)
    entries = store.entries(directory)
    count, size = sum(path.parent == directory for _, _, path in entries), sum(size for _, size, _ in entries)
    terminal.say(
        f"{directory} holds {count} compiled programs: {size / 1e6:.0f} MB of at most {store.MOST_BYTES / 1e6:.0f}."
    )
    if cache_directory() is None:
        terminal.say("It is turned off.")
    terminal.say(f"`cache clear` empties it. --no-cache or {CACHE_VARIABLE}=off turns it off, and =DIR moves it.")
