"""The filters for any neuron, with or without measurement noise."""
