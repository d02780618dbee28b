"""What the commands' functions share: opening channels, spreading them over workers, and reporting progress."""
