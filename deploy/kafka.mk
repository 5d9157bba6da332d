# Targets that run a real Apache Kafka broker on loopback. They need Java 17 or later, and Maven.
KAFKA_PORT ?= 9092
METRICS_PORT ?= 9464

.PHONY: kafka-up kafka-stop kafka-down live soak bench-service

# kafka-stop keeps the broker's data for the next kafka-up; kafka-down deletes it.
kafka-up kafka-stop kafka-down:
	@$(PYTHON) deploy/kafka/broker.py $(@:kafka-%=%) $(KAFKA_PORT)

live: $(VENV)/.has-replay
	@$(BIN)/python -m deploy.live $(KAFKA_PORT) $(METRICS_PORT)

FAULTS ?= 200
soak: $(VENV)/.has-test
	$(BIN)/python -m pytest --capture=no tests/service/three_brokers.py
	$(BIN)/python -m tests.support.soak $(FAULTS)

bench-service: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.service $(PARTS)
