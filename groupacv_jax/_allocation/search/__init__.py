"""Searches over trees and models."""

__all__ = []
