"""Hydra finds its configs here, at pkg://gpa.configs."""

from omegaconf import OmegaConf

# ${unless:VALUE,A,B} is VALUE, or null once A or B is set.
OmegaConf.register_new_resolver("unless", lambda value, *others: None if any(others) else value, replace=True)
OmegaConf.register_new_resolver("times", lambda factor, value: factor * value, replace=True)
