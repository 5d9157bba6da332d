"""What a partition stores in Kafka, and how it comes back from that."""
