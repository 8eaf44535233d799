"""Each co-owner's virtual array and battery, and the lending between them."""
