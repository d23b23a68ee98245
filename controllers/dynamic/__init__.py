"""What stored energy is worth, and the decision of one step that follows from it."""
