"""What the readers of files and the commands share."""
