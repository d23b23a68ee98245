"""Presentation of results as terminal tables, HTML reports and image files."""
