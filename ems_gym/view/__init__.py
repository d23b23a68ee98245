"""What a policy knows at each step: the View, and the observation vectors made from it."""
