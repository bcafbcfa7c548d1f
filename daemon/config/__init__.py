"""The daemon's settings, and how they are read. docs/configuration.md describes each one."""
