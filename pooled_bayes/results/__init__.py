"""What every topic hands back: bands, stored files and plots."""
