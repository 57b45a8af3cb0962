"""What every long-running command needs: signals, retries, logs and a metrics server."""
