learning_rate:
  _target_: lightning.pytorch.callbacks.LearningRateMonitor
