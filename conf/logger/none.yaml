# No logger. The metrics and the report are still written.
{}
