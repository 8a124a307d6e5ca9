"""Running models and combining their values."""

__all__ = []
