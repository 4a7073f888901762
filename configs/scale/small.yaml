# 64 px high and about 1 M parameters, for a CPU.
highres: {height: 64, width: 48, channels: [16, 32, 64, 64], cell: 1, kappa: 12}
market: {channels: [16, 32, 48, 96, 128], routing_size: 32, cell: 1, kappa: 4, batch_size: 8, images: 40000, save_every: 1250, learning_rate: 0.03}
square: {height: 64, width: 64, channels: [16, 32, 64, 64], cell: 1, kappa: 12}
tall: {height: 64, width: 32, channels: [16, 32, 64, 64], cell: 1, kappa: 4}
full_size: 16
routing_size: ${times:2,${attention.full_size}}  # with cell: 1, the paper's 1,024 query cells. Fewer show as blocks.
learning_rate: 0.004
muon_learning_rate: 0.03
rank: 48
images: 9000  # the budget
hours: {pivot: null, distortion: null}
save_every: 500
ablation: {smaller_s: 8, larger_s: 32, rivals: "nystrom,performer"}
