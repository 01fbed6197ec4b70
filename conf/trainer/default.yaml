accelerator: auto
devices: 1
threads: null
timeout_seconds: 1800
progress: true
memory_limit_gb: null
