"""The Kafka worker. `partition.py` spells out the commit, and `restore.py` the recovery."""
