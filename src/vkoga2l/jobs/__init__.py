"""A training job's folder: metrics, loggers, the closing summary and resuming."""
