"""How a cell fires: one measurement, the scores of a prediction, and the match."""
