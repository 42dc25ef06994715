"""Integrates data whose edges and peaks the cells do not resolve."""
