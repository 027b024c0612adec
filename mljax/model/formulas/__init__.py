"""Formulas as data: parsed against a small grammar, and never run as code."""
