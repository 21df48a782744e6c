"""What people run: the command line, books of positions, and the comparison of methods."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxopt_desk.book.assessing import Risk, risk

__all__ = ["Risk", "risk"]


def __getattr__(name: str) -> Any:
    """Imported when first used, so that the command line's help does not wait for JAX."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jaxopt_desk.book import assessing

    return getattr(assessing, name)
