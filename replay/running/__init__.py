"""The loop of `replay`: batches from the readers, through the runners, to the files and the terminal."""

# Imports and messages make many objects and few cycles. At Python's usual 700, looking for cycles takes
# half the time that JSON lines add.
ALLOCATIONS_PER_COLLECTION = 100_000
