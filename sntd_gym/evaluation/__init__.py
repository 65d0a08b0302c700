"""The ways in which steps reach the accumulator: from our own loop, or from the user's."""
