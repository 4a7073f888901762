"""The `gpa` command: one module for each subcommand. The Hydra config stops here."""
