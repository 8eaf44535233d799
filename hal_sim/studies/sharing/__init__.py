"""`study sharing`: what owners save under each policy, on measured or generated homes."""
