# @package _global_
model:
  tracking:  # each key's place and colour ride along with its value
    steering: true  # each level's queries aim at where the level below copied from
    colours: true  # the colours that the last level fetches are added to the output
loss:
  terms:
    position: {_target_: gpa.losses.position.Position, weight: 8.0, on_pairs: 1.0}
