"""What is stored: each part's declared layout, snapshots, state files, and migrations."""
