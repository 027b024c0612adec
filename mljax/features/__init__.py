"""What is measured of a recording and of a simulation alike: spikes, rhythm, properties and scores."""
