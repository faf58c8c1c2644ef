"""MQTT: the topics, the link, and the broker's address and configuration. Payloads are in `protocols.messages`."""
