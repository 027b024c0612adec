"""The term that compares recordings: the balance of currents along the recorded voltage, and its errors."""
