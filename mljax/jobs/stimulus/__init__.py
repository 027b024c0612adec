"""Design the current that would best determine some conductances."""
