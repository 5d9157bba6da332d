"""The Kafka worker. `partition.py` spells out the delivery; `restore.py` and `loading.py`, the recovery."""
