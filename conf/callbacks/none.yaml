# Add one with +callbacks.NAME._target_=package.Class
{}
