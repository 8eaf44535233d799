"""The tracking benchmark: Fairsun's power loop beside the textbook trackers."""
