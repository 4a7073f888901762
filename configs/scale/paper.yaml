# The appendix's tables. Channels run from the full size down.
highres: {height: 512, width: 352, channels: [128, 256, 512, 768, 768, 768], cell: 2, kappa: 12}  # not in the paper
market: {channels: [128, 256, 512, 512, 512], routing_size: 64, cell: 2, kappa: 12, batch_size: 32, images: 5000000, save_every: 2000, learning_rate: 0.005}  # not in the paper
square: {height: 256, width: 256, channels: [160, 320, 640, 640, 640, 640], cell: 2, kappa: 12}
tall: {height: 512, width: 256, channels: [128, 256, 512, 768, 768, 768], cell: 1, kappa: 4}
full_size: 64
learning_rate: 0.001  # a step of Adam moves a wide layer further
muon_learning_rate: 0.005
rank: 512
images: null
hours: {pivot: 168, distortion: 120}  # the budget, which the paper spent on one V100
save_every: 2000
ablation: {smaller_s: 32, larger_s: 128, rivals: "nystrom,nystrom_708,nystrom_768,performer,performer_708,performer_768"}
