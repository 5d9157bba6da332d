"""Talking to the brokers: connections, topics, reading and sending."""
