"""Sites, their tariffs and their clocks."""
