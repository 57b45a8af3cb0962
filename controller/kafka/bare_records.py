"""Lets a consumer yield bare `Message`s."""

from controller.kafka.compat import BareRecords

bare = BareRecords()  # give this as the consumer's `value_deserializer`
