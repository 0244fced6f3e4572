"""Chips from outside this package: plugins, and TOML files that describe or override one."""
