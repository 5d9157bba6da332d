"""What a partition can be restored from: checkpoints, recorded settings, and files of states."""
