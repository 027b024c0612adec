"""Filters for the hidden state: a scalar pair for one gate and an exact voltage, and a general pair."""
