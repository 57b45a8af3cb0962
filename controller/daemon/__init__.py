"""`dynrep run`: the tasks that connect the core to Kafka, MQTT and the catalog."""
