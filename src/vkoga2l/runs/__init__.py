"""A run's folder: metrics, loggers, the closing summary and resuming."""
