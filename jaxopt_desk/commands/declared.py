"""The models' names and parameters. Run this to copy them to where help can read them without importing JAX."""

import json
from pathlib import Path

from calibration.results.names import names_of
from jaxopt_pricing.toolkit import domains, named_models

COPY = Path(__file__).parents[1] / "cli" / "declared.json"


def parameter_domains() -> dict[str, domains.Domain]:
    return {name: domain for kind in named_models() for name, domain in domains.domains_of(kind).items()}


def text() -> str:
    models = sorted(names_of(kind)[0] for kind in named_models())
    return json.dumps({"models": models, "parameters": list(parameter_domains())}, indent=2) + "\n"


if __name__ == "__main__":
    COPY.write_text(text())
