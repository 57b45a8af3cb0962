"""Everything that talks to the MQTT broker."""
