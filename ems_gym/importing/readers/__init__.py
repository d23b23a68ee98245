"""Readers for files with a fixed format: site files, issued forecasts, TOML files and US rate records."""
