"""The controller's logic. Events, acks and the time go in; what to commit and then to send comes out.

Nothing here opens a socket or a file, or reads a clock.
"""
