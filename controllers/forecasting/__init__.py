"""What may happen next: models of load and PV, fitted on the past only."""
