"""What is known of a pack: its settings, its profile, the fleet step and the twin store."""
