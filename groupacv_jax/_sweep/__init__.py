"""Mapping a function over many scenarios, on every core, device or machine."""

from .sweep import sweep

__all__ = ["sweep"]
