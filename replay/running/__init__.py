"""The loop of `replay`: batches from the readers, through the workers, to the files and the terminal."""
