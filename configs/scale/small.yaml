# 64 px high and about 1 M parameters, for a CPU.
highres: {height: 64, width: 48, channels: [16, 32, 64, 64]}
square: {height: 64, width: 64, channels: [16, 32, 64, 64]}
tall: {height: 64, width: 32, channels: [16, 32, 64, 64]}
full_size: 16
learning_rate: 0.004  # of the recipes paper and quick
rank: 48
save_every: 500
ablation: {smaller_s: 8, larger_s: 32, rivals: "nystrom,performer"}
