# Each experiment's own resolution, with layers narrow enough for a CPU.
highres: {height: 512, width: 352, channels: [8, 8, 16, 32, 64, 64], cell: 1, kappa: 4}
market: {channels: [16, 32, 48, 96, 128], routing_size: 32, cell: 1, kappa: 4, batch_size: 8, images: 40000, save_every: 1250, learning_rate: 0.03}
square: {height: 256, width: 256, channels: [8, 8, 16, 32, 64, 64], cell: 1, kappa: 4}
tall: {height: 512, width: 256, channels: [8, 8, 16, 32, 64, 64], cell: 1, kappa: 4}
full_size: 32
learning_rate: 0.004
muon_learning_rate: 0.01
rank: 48
images: 3000  # the budget
hours: {pivot: null, distortion: null}
save_every: 250
ablation: {smaller_s: 16, larger_s: 64, rivals: "nystrom,performer"}
