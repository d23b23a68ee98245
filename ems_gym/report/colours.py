"""The colour palette of the charts."""

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#8c6d31")
"""The hex colours of chart lines, chosen so that people with any common colour blindness can tell them apart."""
