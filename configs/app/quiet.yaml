# @package hydra
# Hydra writes no folders or logs of its own: the commands own their output.
output_subdir: null
run:
  dir: .
sweep:
  subdir: .
callbacks:
  sweep_folder: {_target_: gpa.cli.hydra_app.SweepWatcher}
help:
  template: |
    Options are written as name=value. With -m, name=a,b sweeps over the values.

    $APP_CONFIG_GROUPS
    $CONFIG
